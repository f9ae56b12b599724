"""Signals on all ranks: a list with one tensor for the nodes, one for the edges, and so on."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torch_gtsp.errors import InputError, InputTypeError
from torch_gtsp.topology.complex import CellComplex, cell_name


def check_list(xs: object) -> None:
    """Raise unless ``xs`` is a list or a tuple with something in it."""
    if isinstance(xs, CellComplex):
        raise InputTypeError("The signal comes first, and then the complex.")
    if not isinstance(xs, Sequence):
        raise InputTypeError(
            "xs must be a list with one tensor for each rank, as [nodes, edges, faces], but is a "
            f"{type(xs).__name__}. Lift makes that list from a signal on the nodes."
        )
    if len(xs) == 0:
        raise InputError("xs must have one tensor for each rank, but is empty.")


def on_rank(x: Tensor, X: CellComplex, k: int, name: str) -> Tensor:
    """``x`` as ``[..., cells, channels]``. A rank above the complex's dimension has no cells."""
    if k <= X.dim:
        X.check_signal(x, k, name)
    elif not isinstance(x, Tensor) or x.dim() == 0:
        raise InputTypeError(f"{name} must be a tensor with one row a cell, but is {x!r}.")
    x = x.unsqueeze(1) if x.dim() == 1 else x
    if k > X.dim and x.shape[-2] != 0:
        raise InputError(f"{name} has {x.shape[-2]} rows, but the complex has no {cell_name(k)}.")
    return x


def check_floats(x: Tensor, name: str) -> None:
    """Raise unless ``x`` holds real floating-point numbers."""
    if not x.is_floating_point():
        raise InputTypeError(f"{name} must be of a float type, but is {x.dtype}.")
