"""The manual against the product."""

import re
import runpy
import shlex
import shutil
import tomllib

import pytest

from d3lmpc.scenario.arguments import described_arguments
from d3lmpc.scenario.hardware import RegisterKeys
from d3lmpc.scenario.load import model_in
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.extras import EXTRAS, install_command
from support.outside_data import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def keys_of(section, prefix=""):
    for name, field in section.model_fields.items():
        inner = model_in(field.annotation) if name != "subsystems" else None
        yield from keys_of(inner, f"{prefix}{name}.") if inner else [prefix + name]


def test_the_reference_is_current_and_has_every_key_and_argument():
    generator = runpy.run_path(str(ROOT / "docs/key_reference.py"))
    reference = generator["PAGE"].read_text()
    assert reference == generator["page"](), "run `make docs`"
    keys = {*keys_of(Scenario), *described_arguments()} - {"subsystems"}
    assert len(keys) > 80
    # The keys that all Modbus registers share are listed once.
    missing = {key for key in keys if not re.search(rf"\| `{re.escape(key)}(`|:=)", reference)}
    assert {key.split(".")[-1] for key in missing} == set(RegisterKeys.model_fields)
    assert all(key.startswith("modbus.") for key in missing)


def test_the_readme_repeats_only_figures_of_the_benchmarks():
    table = (ROOT / "README.md").read_text().partition("| Job |")[2].partition("\n\n")[0]
    performance = (ROOT / "docs/performance.md").read_text()
    for row in table.splitlines()[2:]:
        for figure in row.replace("*", "").split(" | ")[2:4]:
            assert re.search(rf"\| {re.escape(figure)}( \||, )", performance), row


def test_every_page_is_in_the_readme():
    readme = (ROOT / "README.md").read_text()
    pages = {page.name for page in (ROOT / "docs").glob("*.md")} - {"index.md"}
    assert {name for name in pages if f"(docs/{name})" not in readme} == set()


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
