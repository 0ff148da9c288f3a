"""Pickles objects whose arrays share memory, as those that the kernels are bound to do."""

import io
import pickle
from typing import Any

import numpy as np


def dumps(value: object) -> bytes:
    """For `pickle.loads`. Pickle by itself would give each view a memory of its own."""
    stream = io.BytesIO()
    _Pickler(stream, protocol=5).dump(value)
    return stream.getvalue()


class _Pickler(pickle.Pickler):
    def reducer_override(self, array: Any) -> Any:
        base = array.base if type(array) is np.ndarray and array.size else None
        if type(base) is not np.ndarray or not base.flags.forc:
            return NotImplemented
        offset = array.ctypes.data - base.ctypes.data
        return _view, (base, array.shape, array.dtype, offset, array.strides)


def _view(base: Any, shape: Any, dtype: Any, offset: int, strides: Any) -> Any:
    return np.ndarray(shape, dtype, base.ravel("K"), offset, strides)
