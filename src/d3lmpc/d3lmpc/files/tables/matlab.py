"""The vectors and matrices of a MAT-file, as tables."""

import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.files.compressed import require_unpacked_size
from d3lmpc.files.tables.frames import TypedTable
from d3lmpc.files.tables.header import TIME_HEADINGS
from d3lmpc.files.tables.table import MOST_BYTES, Table
from d3lmpc_core.errors import DataError
from d3lmpc_core.extras import require_module

_HEADER_BYTES, _COMPRESSED, _BLOCK = 128, 15, 2**14
# The last bytes of the header, in either order of bytes. Version 4 has no header.
_LEVEL_5, _HDF5 = (b"\0\1IM", b"\1\0MI"), (b"\0\2IM", b"\2\0MI")
MAT_MARKS = _LEVEL_5 + _HDF5
_Variable = tuple[tuple[str, ...], Any]


def matlab_tables(path: Path, label: str) -> list[Table]:
    """Variables of one length make a table, and a struct with its own times makes another."""
    with path.open("rb") as stream:
        mark = stream.read(_HEADER_BYTES)[-4:]
    if mark in _LEVEL_5:
        _require_small(path)
    variables = [
        (names, values)
        for names, values in (_of_hdf5(path) if mark in _HDF5 else _of_older(path))
        if values.dtype.kind in "fiub" and values.ndim in (1, 2) and values.size > 1
    ]
    timed = {names[:-1] for names, _ in variables if names[-1].lower() in TIME_HEADINGS}
    groups: dict[tuple[tuple[str, ...], int], dict[str, Any]] = {}
    for names, values in variables:
        owner = max((own for own in timed if names[: len(own)] == own), key=len, default=())
        # There are more samples than signals.
        matrix = np.atleast_2d(values.T if values.shape[0] >= values.shape[-1] else values)
        name, own = ".".join(names[len(owner) :]), groups.setdefault((owner, matrix.shape[1]), {})
        own |= {f"{name}_{k}" if len(matrix) > 1 else name: row for k, row in enumerate(matrix, 1)}
    if not groups:
        raise DataError(
            f"{path} holds no vectors or matrices of numbers. Only MATLAB can read a table, a "
            "timetable or a timeseries; export it with writetable or writetimetable"
        )
    for owner, length in sorted(groups):
        # No input follows the last state.
        if (longer := groups.get((owner, length + 1))) is not None:
            longer |= {k: np.append(own, np.nan) for k, own in groups.pop((owner, length)).items()}
    tables: list[Table] = []
    for (owner, _), columns in sorted(groups.items(), key=lambda entry: -entry[0][1]):
        name = f"{path}, struct {'.'.join(owner)}" if owner else str(path)
        labels = (label, ".".join(owner)) if owner else (label,)
        tables.append(TypedTable(name, labels, list(columns), list(columns.values()).__getitem__))
    return tables


def _of_older(path: Path) -> Iterator[_Variable]:
    from scipy.io import loadmat

    # It warns of objects that it cannot read.
    with warnings.catch_warnings(action="ignore"):
        content = loadmat(path, appendmat=False, simplify_cells=True)
    return _flattened((), {name: own for name, own in content.items() if name[:2] != "__"})


def _flattened(names: tuple[str, ...], value: Any) -> Iterator[_Variable]:
    if isinstance(value, Mapping):
        for name, own in value.items():
            yield from _flattened((*names, name), own)
    elif isinstance(value, list):
        for k, own in enumerate(value, 1):
            yield from _flattened((*names[:-1], f"{names[-1]}_{k}"), own)
    elif isinstance(value, np.ndarray):
        yield names, value


def _require_small(path: Path) -> None:
    """Each variable is compressed by itself, and SciPy unpacks it whatever its size."""
    with path.open("rb") as stream:
        order, size = "<" if stream.read(_HEADER_BYTES)[-2:] == b"IM" else ">", 0
        while len(tag := stream.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end, inflater = stream.tell() + length, zlib.decompressobj()
            while kind == _COMPRESSED and (block := stream.read(min(_BLOCK, end - stream.tell()))):
                size += len(inflater.decompress(block))
                require_unpacked_size(path, size, MOST_BYTES)
            stream.seek(end)


def _of_hdf5(path: Path) -> Iterator[_Variable]:
    require_module("h5py", "logs", f"{path} is a MAT-file of version 7.3, which needs h5py")
    import h5py

    with h5py.File(path) as file:
        found: list[Any] = []
        file.visititems(lambda _, own: found.append(own))
        # Text and objects are stored as numbers too, and their parts under names with a #.
        arrays = [
            own
            for own in found
            if isinstance(own, h5py.Dataset)
            and not (own.name.startswith("/#") or own.external or own.is_virtual)
            and own.attrs.get("MATLAB_class") != b"char"
            and not {"MATLAB_object_decode", "MATLAB_empty"} & own.attrs.keys()
        ]
        require_unpacked_size(path, sum(own.nbytes for own in arrays), MOST_BYTES)
        for own in arrays:
            yield tuple(own.name.split("/")[1:]), np.squeeze(own[()]).T
