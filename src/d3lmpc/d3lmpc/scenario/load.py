"""Reads a scenario from YAML and launch arguments, and explains what is wrong with it."""

import difflib
import re
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from d3lmpc.scenario.schema import Scenario
from d3lmpc.scenario.topology import GENERATED
from d3lmpc.text_files import read_text
from d3lmpc_core.errors import InputError

# Launch argument: the key that it sets, and its description.
SHORT_ARGUMENTS = {
    "n": ("topology.n", "The number of subsystems."),
    "steps": ("steps", "The number of control steps."),
    "seed": ("data.seed", "Seeds the random graph, the simulated plant and the excitation."),
    "horizon": ("controller.horizon", "Steps that each plan looks ahead."),
    "locality": ("controller.locality", "Hops within which a disturbance is confined."),
    "solver": ("controller.solver", "The solver."),
    "clock": ("clock", "lockstep or realtime."),
}
_MOST_BYTES = 2**23
_MOST_VALUES = 2_000_000
_MOST_ERRORS = 5
_Model = TypeVar("_Model", bound=BaseModel)


class _Loader(yaml.SafeLoader):
    """Keys stay text as written, and a repeated key is an error instead of a silent loss."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode) and key.tag != "tag:yaml.org,2002:merge":
                if key.value in seen:
                    problem = f"the key {key.value} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: Any) -> Any:
        """YAML 1.1 would read 010 as eight and 1:30 as ninety."""
        if re.fullmatch(r"[-+]?\d+", node.value):
            return int(node.value)
        return node.value if ":" in node.value else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)


def load_scenario(source: str, arguments: Mapping[str, str] | None = None) -> Scenario:
    """`source` is a file or a generated topology. `arguments` override keys, by name or path."""
    content: Any = {"topology": {"kind": source}}
    path = Path(source).expanduser()
    if source not in GENERATED:
        if not path.suffix and not path.exists():
            raise InputError(f"{source} is neither a file nor one of {', '.join(GENERATED)}")
        content = _parse(read_text(path, _MOST_BYTES), str(path))
        content = {} if content is None else content
        if not isinstance(content, dict):
            raise InputError(f"{path} must hold keys and values, such as `steps: 30`")
    arguments = arguments or {}
    for name, text in arguments.items():
        key = SHORT_ARGUMENTS[name][0] if name in SHORT_ARGUMENTS else name
        _assign(content, key, _parse(text, f"{name}:={text}"))
    folder = Path.cwd() if source in GENERATED else path.absolute().parent
    scenario = validated(Scenario, content, source, folder)
    if "seed" not in arguments:
        return scenario
    if scenario.plant.kind != "external":
        _assign(content, "plant.seed", scenario.data.seed)
    if scenario.topology.kind == "random":
        _assign(content, "topology.seed", scenario.data.seed)
    return validated(Scenario, content, source, folder)


def dump_scenario(scenario: Scenario) -> str:
    """YAML that gives the same scenario from any folder."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return str(value) if isinstance(value, Path) else value

    content = plain(scenario.model_dump(exclude_unset=True))
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None)


def validated(model: type[_Model], content: Any, where: str, folder: Path | None = None) -> _Model:
    try:
        return model.model_validate(content, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        lines = [f"{where}: {_explain(model, found)}" for found in error.errors()[:_MOST_ERRORS]]
        raise InputError("\n".join(lines)) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    listed = ", ".join(known[:20]) + ", ..." * (len(known) > 20)
    return f"did you mean {close[0]}?" if close else f"choose from {listed}"


def _parse(text: str, where: str) -> Any:
    budget = _MOST_VALUES

    def expanded(value: Any) -> Any:
        """A copy without shared parts, which aliases could otherwise multiply without end."""
        nonlocal budget
        if (budget := budget - 1) < 0:
            raise InputError(f"{where} expands to more than {_MOST_VALUES:,} values")
        if isinstance(value, dict):
            # A section with nothing under it has all its defaults.
            return {k: expanded(v) for k, v in value.items() if v is not None or k not in sections}
        return [expanded(entry) for entry in value] if isinstance(value, list) else value

    sections = {k for k, f in Scenario.model_fields.items() if f.default is not None} - {
        "period",
        "steps",
        "clock",
    }
    try:
        return expanded(yaml.load(text, _Loader))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{where}{line}: {error.problem}") from None
    except RecursionError:
        raise InputError(f"{where} is nested too deeply") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{where} is not YAML: {' '.join(str(error).split())}") from None


def _assign(content: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        content = content.setdefault(section, {})
        if not isinstance(content, dict):
            raise InputError(f"cannot set {key}: {section} must hold keys and values")
    content[last] = value


def _explain(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    key = ".".join(str(part) for part in error["loc"])
    if error["type"] == "extra_forbidden":
        known = _keys_at(model, error["loc"][:-1])
        return f"unknown key {key}; {suggestion(str(error['loc'][-1]), known)}"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}".removeprefix(": ")
    if error["type"] == "missing":
        return f"{key} is missing"
    text = "should hold keys and values" if error["type"] == "model_type" else error["msg"]
    return f"{key}: {text.removeprefix('Input ')}, not {error['input']!r:.60}"


def _keys_at(model: Any, location: Iterable[Any]) -> list[str]:
    for part in location:
        if part in model.model_fields:
            model = _model_in(model.model_fields[part].annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if typing.get_origin(annotation) is None:
        is_model = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return annotation if is_model else None
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
