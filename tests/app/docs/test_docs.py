"""The manual against the product."""

import re
import shlex
import shutil
import tomllib
import typing

import pytest
from pydantic import BaseModel

from d3lmpc.scenario.arguments import described_arguments
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.extras import EXTRAS, install_command
from support.outside_data import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def sections_in(annotation):
    if typing.get_origin(annotation) is None:
        return (
            [annotation]
            if isinstance(annotation, type) and issubclass(annotation, BaseModel)
            else []
        )
    return [section for part in typing.get_args(annotation) for section in sections_in(part)]


def keys_of(section, prefix=""):
    for name, field in section.model_fields.items():
        inner = sections_in(field.annotation) if name != "subsystems" else []
        yield from keys_of(inner[0], f"{prefix}{name}.") if inner else [prefix + name]


def test_every_scenario_key_and_argument_is_documented():
    keys = [*keys_of(Scenario), *described_arguments()]
    assert len(keys) > 80
    # The keys of a Modbus register are listed once, for all kinds of register.
    names = {re.sub(r"^modbus\.\w+\.(?!seconds)", "", key) for key in keys}
    assert {name for name in names if not re.search(rf"`{re.escape(name)}(`|:=)", MANUAL)} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "page", ["README.md", "docs/terminal.md", "docs/goals.md", "docs/real-time.md"]
)
def test_the_commands_run(d3lmpc, page):
    shutil.copytree(ROOT / "config", d3lmpc.folder / "config")
    lines = "".join(blocks(page, "sh")).splitlines()
    assert lines
    for line in lines:
        result = d3lmpc(*shlex.split(line, comments=True)[1:])
        assert result.returncode == 0, result.stderr


def test_advice_names_the_libraries_of_each_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for extra, libraries in EXTRAS.items():
        assert list(libraries) == project["optional-dependencies"][extra]
        assert install_command(extra) in MANUAL.replace('"', "'")
    source = "".join(path.read_text() for path in (ROOT / "src").rglob("*.py"))
    assert not re.search(r"install ['\"]?d3lmpc(?!\[all\] @)", MANUAL + source)


def test_the_python_example_settles_its_plant():
    names = {}
    exec(blocks("README.md", "python")[0], names)
    assert abs(names["state"]).max() < 1e-4
