"""Turns the arrays and keywords of the Python interface into a network and its recordings."""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import numpy as np

from d3lmpc.api.frames import in_order, mapping_of, read_frames
from d3lmpc.files.logs.episodes import Logged
from d3lmpc.files.logs.request import Request
from d3lmpc.files.tables.frames import is_frame
from d3lmpc.scenario.load import suggestion
from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.identification.recording import split_by_subsystem
from d3lmpc_core.problem.headings import Headings
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.user_values import as_numbers

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def names_unknown_keywords(
    function: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """A misspelt keyword is an `InputError` with a suggestion, like a misspelt scenario key."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*values: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if unknown := keywords.keys() - set(known):
            caller, key = function.__qualname__.split(".")[0], min(unknown)
            raise InputError(f"{caller} takes no {key}; {suggestion(key, known)}")
        return function(*values, **keywords)

    return checked


@contextmanager
def expecting(text: str) -> Iterator[None]:
    """What Python raises of an argument of the wrong kind becomes an `InputError` of this text."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(text) from None


def choice(value: Any, allowed: Sequence[Any], key: str, hint: str = "") -> Any:
    with expecting(f"{key} must be {' or '.join(map(repr, allowed))}, not {value!r}{hint}"):
        return allowed[allowed.index(value)]


def network_from_numbers(
    edges: Iterable[Sequence[int]],
    state_dims: Sequence[int],
    input_dims: Sequence[int],
    directed: bool,
    disturbance_dims: Sequence[int] | None = None,
) -> Network:
    given = [state_dims, input_dims] + ([] if disturbance_dims is None else [disturbance_dims])
    further = "" if disturbance_dims is None else ", and so must disturbance_dims"
    with expecting(f"state_dims and input_dims must be lists of equal length{further}"):
        table = as_numbers([list(own) for own in zip(*given, strict=True)], "each list of dims")
        sizes = {f"s{i}": Size(*map(int, own)) for i, own in enumerate(table.tolist())}
    if (table % 1).any():
        raise InputError(f"state_dims and input_dims must hold whole numbers{further}")
    with expecting("edges must be pairs of subsystem numbers"):
        named = [(f"s{j}", f"s{i}") for j, i in edges]
    directed = directed is not None and choice(directed, (False, True), "directed")
    return Network(sizes, named if directed else named + [(i, j) for j, i in named])


def name_of(network: Network, subsystem: int | str, key: str) -> str:
    if isinstance(subsystem, int | np.integer) and 0 <= subsystem < len(network.names):
        return network.names[subsystem]
    if not isinstance(subsystem, str) or subsystem not in network.sizes:
        raise InputError(f"{key}: there is no subsystem {subsystem}")
    return subsystem


def own_keys(
    network: Network, shared: dict[str, Any], subsystems: dict[int, dict[str, Any]] | None
) -> dict[str, dict[str, Any]]:
    """Each subsystem's keys: the shared ones, overridden by those under its number."""
    with expecting('subsystems must give keys by subsystem number, as in {3: {"q": 10}}'):
        own = {f"s{number}": dict(**keys) for number, keys in (subsystems or {}).items()}
    if unknown := own.keys() - network.sizes.keys():
        raise InputError(f"subsystems: there is no subsystem {min(unknown)}")
    return {name: shared | own.get(name, {}) for name in network.names}


def recorded(network: Network, x: Any, u: Any, columns: Any) -> Logged:
    """From arrays or data frames, for one episode or several."""
    mapped, headings = mapping_of(columns), Headings()
    frames = list(x) if isinstance(x, list | tuple) else [x]
    if u is None and frames and all(map(is_frame, frames)):
        return read_frames(network, frames, mapped)
    request = Request(network, 1.0, mapped)
    request.require_known_signals()
    measured, inputs = request.measured, request.signals[len(request.measured) :]
    n, m = len(measured), len(inputs)
    with expecting("x and u must both be tables of numbers, or both be lists of such tables"):
        several = isinstance(x, list | tuple | np.ndarray) and len(x) > 0 and np.ndim(x[0]) == 2
        if several and len(x) != len(u):
            raise DataError(f"x has {len(x)} episodes, and u has {len(u)}")
    states, applied, steps = [], [], [np.array([-2])]
    for one_x, one_u in zip(x, u, strict=True) if several else [(x, u)]:
        if mapped and not (is_frame(one_x) or is_frame(one_u)):
            raise InputError("columns names the columns of data frames, but x and u are none")
        rows_x = as_numbers(in_order(one_x, measured, mapped, "x", headings), "x")
        rows_u = as_numbers(in_order(one_u, inputs, mapped, "u", headings), "u")
        if rows_x.ndim != 2 or rows_x.shape[1] != n or not len(rows_x):
            raise DataError(f"x must have a row per sample and {n} columns, not {rows_x.shape}")
        count = len(rows_x)
        if rows_u.shape not in ((count, m), (count - 1, m)):
            given = "; None only goes with a data frame" if u is None else f", not {rows_u.shape}"
            raise DataError(f"u must have shape {count, m} or {count - 1, m}{given}")
        if np.isinf(rows_x).any() or np.isinf(rows_u).any():
            raise DataError("x or u holds an infinite value")
        states.append(rows_x)
        applied.append(np.vstack([rows_u, np.full((count - len(rows_u), m), np.nan)]))
        steps.append(steps[-1][-1] + 2 + np.arange(count))
    tables = np.concatenate(steps[1:]), np.vstack(states), np.vstack(applied)
    return Logged(split_by_subsystem(network, *tables), headings)
