"""Reads a scenario from YAML and launch arguments, and explains what is wrong with it."""

import difflib
import logging
import os
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from d3lmpc.files.text_files import expand_home, read_text, relative_to
from d3lmpc.files.yaml_files import parse_yaml
from d3lmpc.scenario.schema import Ros, Scenario
from d3lmpc.scenario.topology import GENERATED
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
    "namespace": ("ros.namespace", "The prefix of every node and topic."),
    "use_sim_time": ("ros.use_sim_time", "Follow /clock, where the plant can."),
}
_MOST_BYTES = 2**23
_MOST_ERRORS = 5
_Model = TypeVar("_Model", bound=BaseModel)


def load_scenario(
    source: str, arguments: Mapping[str, str] | None = None, warn_if_empty: bool = True
) -> Scenario:
    """`source` is a file or a generated topology. `arguments` override keys, by name or path."""
    content, folder = _read(source)
    if warn_if_empty and all(own == {} for own in content.values()):
        text = f"{source} is empty, so every key has its default: the demo of a simulated chain"
        logging.getLogger("d3lmpc").warning(text)
    arguments = dict(arguments or {})
    # A launch file hands this to all that it starts, so it is no error where it cannot apply.
    sim_time = arguments.pop("use_sim_time", None)
    for name, text in arguments.items():
        key = SHORT_ARGUMENTS[name][0] if name in SHORT_ARGUMENTS else name
        # To YAML, a namespace called "on" or "null" would be no text.
        _assign(content, key, text if name == "namespace" else parse_yaml(text, f"{name}:={text}"))
    scenario = validated(Scenario, content, source, folder)
    implied = _seeds(scenario) if "seed" in arguments else {}
    if sim_time is not None:
        implied |= _sim_time(scenario, sim_time)
    for key, value in implied.items():
        _assign(content, key, value)
    return validated(Scenario, content, source, folder) if implied else scenario


def dump_scenario(scenario: Scenario, folder: Path) -> str:
    """YAML for a file in `folder`. Its paths start from there, so the files can move together."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return relative_to(folder, value) if isinstance(value, Path) else value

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


def _seeds(scenario: Scenario) -> dict[str, Any]:
    applies = {
        "plant": scenario.plant.kind != "external",
        "topology": scenario.topology.kind == "random",
    }
    return {f"{section}.seed": scenario.data.seed for section, does in applies.items() if does}


def _sim_time(scenario: Scenario, text: str) -> dict[str, Any]:
    wanted = validated(Ros, {"use_sim_time": text}, "argument").use_sim_time
    if wanted and not scenario.can_follow_clock:
        note = "use_sim_time has no effect: simulated plants and Modbus devices keep their own time"
        logging.getLogger("d3lmpc").info(note)
        return {}
    return {"ros.use_sim_time": wanted}


def _read(source: str) -> tuple[dict[str, Any], Path]:
    """The keys of a scenario, and the folder that its paths start from."""
    if source in GENERATED:
        return {"topology": {"kind": source}}, Path.cwd()
    path = expand_home(source)
    if not path.suffix and not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"{source} is neither a file nor one of {', '.join(GENERATED)}")
    if path.suffix.lower() in (".m", ".graphml", ".csv"):
        raise InputError(
            f"{path} is no scenario; name it in a YAML file, as data: {{file: ...}} for a log "
            "or topology: {kind: file, file: ...} for a graph"
        )
    content = parse_yaml(read_text(path, _MOST_BYTES), str(path))
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold keys and values, such as `steps: 30`")
    return _without_empty_sections(content or {}, Scenario), path.absolute().parent


def _without_empty_sections(content: dict[str, Any], model: type[BaseModel]) -> dict[str, Any]:
    """A section with nothing under it has all its defaults."""
    kept = {}
    for key, value in content.items():
        field = model.model_fields.get(key)
        inner = model_in(field.annotation) if field else None
        if isinstance(value, dict) and inner is not None:
            value = _without_empty_sections(value, inner)
        # Keys that are not the model's own name subsystems, and each holds such a model.
        elif isinstance(value, dict) and field is None:
            value = _without_empty_sections(value, model)
        if value is not None or not (inner or (field and field.default_factory)):
            kept[key] = value
    return kept


def _assign(content: dict[str, Any], key: str, value: Any) -> None:
    # A signal's name has a point of its own.
    *sections, last = key.split(".", 2 if key.startswith("data.columns.") else -1)
    for section in sections:
        if not isinstance(content.get(section, {}), dict):
            raise InputError(f"cannot set {key}: {section} must hold keys and values")
        # A copy, since YAML aliases share one mapping.
        content[section] = dict(content.get(section, {}))
        content = content[section]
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
            model = model_in(model.model_fields[part].annotation) or model
    return list(model.model_fields)


def model_in(annotation: Any) -> type[BaseModel] | None:
    if typing.get_origin(annotation) is None:
        is_model = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return annotation if is_model else None
    return next(filter(None, map(model_in, typing.get_args(annotation))), None)
