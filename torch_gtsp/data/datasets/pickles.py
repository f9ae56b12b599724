"""Upstream pickles, read without letting them run code."""

from __future__ import annotations

import codecs
import pickle
from typing import IO, Any

import numpy as np

from torch_gtsp.errors import InputError

_ALLOWED = {
    ("__builtin__", "frozenset"): frozenset,
    ("numpy", "ndarray"): np.ndarray,
    ("numpy", "dtype"): np.dtype,
    # Asked of an array and a number, because NumPy 2 moved the functions.
    ("numpy.core.multiarray", "_reconstruct"): np.empty(0).__reduce__()[0],
    ("numpy.core.multiarray", "scalar"): np.float64().__reduce__()[0],
    ("_codecs", "encode"): codecs.encode,
}


def load_plain(file: IO[bytes]) -> Any:
    """Read a pickle of containers, numbers and arrays, and refuse any other class."""
    return _Unpickler(file).load()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise InputError(f"The pickle asks for {module}.{name}, which is not allowed.")
        return _ALLOWED[module, name]
