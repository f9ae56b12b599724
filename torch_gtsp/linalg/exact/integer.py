"""Exact kernels and solves over ``Z`` and ``Z/n``, for tensors and sparse matrices."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import torch
from torch import Tensor

from torch_gtsp.linalg.exact.elimination import Rows
from torch_gtsp.linalg.exact.smith import SmithForm
from torch_gtsp.linalg.sparse import SparseMatrix, cell_axis


def smith_form(matrix: SparseMatrix, modulus: int = 0) -> SmithForm:
    """The Smith form over ``Z/modulus``, or over ``Z`` if that is zero. The matrix keeps it."""
    return matrix.cached(("smith", modulus), lambda: SmithForm(rows_of(matrix), modulus))


def integer_kernel(matrix: SparseMatrix, modulus: int = 0) -> SparseMatrix:
    """Columns that generate the solutions of ``A x = 0``. Over ``Z`` and fields they are a basis.

    Examples:
        >>> integer_kernel(SparseMatrix.convert([[2]]), modulus=6).to_torch().to_dense()
        tensor([[3]])
    """
    form = smith_form(matrix, modulus)
    steps = form.kernel_steps(matrix.shape[1])
    basis = form.right({column: {j: step} for j, (column, step) in enumerate(steps.items())})
    return matrix_of(basis, (matrix.shape[1], len(steps)), modulus).to(matrix.device)


def solve_integer(matrix: SparseMatrix, b: Tensor, modulus: int = 0) -> Tensor | None:
    """Some ``x`` with ``A x = b``, or ``None``. ``b`` is ``[rows]`` or ``[..., rows, channels]``.

    Examples:
        >>> solve_integer(SparseMatrix.convert([[2]]), torch.tensor([1]), modulus=5)
        tensor([3])
    """
    count = b.shape[cell_axis(b)]
    if count != matrix.shape[0]:
        raise ValueError(f"Expected {matrix.shape[0]} rows on the right, but got {count}.")
    x = smith_form(matrix, modulus).solve(rows_of(b))
    return None if x is None else signal_of(x, matrix.shape[1], b, modulus)


def rows_of(given: SparseMatrix | Tensor) -> Rows:
    """The entries of an integer matrix, or of a signal with each channel as a column."""
    if isinstance(given, Tensor):
        given = SparseMatrix.convert(as_columns(given))
    if given.values.is_floating_point() or given.values.is_complex():
        raise TypeError(f"Exact algebra needs integers, but got {given.values.dtype}.")
    columns, values = given.columns.tolist(), given.values.tolist()
    return {
        i: dict(zip(columns[start:end], values[start:end], strict=True))
        for i, (start, end) in enumerate(pairwise(given.starts.tolist()))
        if start < end
    }


def matrix_of(rows: Rows, shape: tuple[int, int], modulus: int = 0) -> SparseMatrix:
    """The entries as a matrix of int64, or an error if one doesn't fit."""
    entries = (v for line in rows.values() for v in line.values())
    return SparseMatrix.from_entries(
        _int64(i for i, line in rows.items() for _ in line),
        _int64(j for line in rows.values() for j in line),
        _int64(v % modulus if modulus else v for v in entries),
        shape,
    )


def signal_of(rows: Rows, count: int, like: Tensor, modulus: int = 0) -> Tensor:
    """The entries as an int64 signal on ``count`` cells, with the channels of ``like``."""
    shape = count, as_columns(like).shape[1]
    return from_columns(matrix_of(rows, shape, modulus).to_torch().to_dense(), like)


def as_columns(x: Tensor) -> Tensor:
    """A signal as ``[cells, all its channels and batches]``."""
    return x[:, None] if x.dim() == 1 else x.movedim(-2, 0).flatten(1)


def from_columns(columns: Tensor, like: Tensor) -> Tensor:
    """The inverse of ``as_columns``, for any number of cells, on the device of ``like``."""
    columns = columns.to(like.device)
    if like.dim() == 1:
        return columns[:, 0]
    return columns.reshape(len(columns), *like.shape[:-2], like.shape[-1]).movedim(0, -2)


def _int64(numbers: Iterable[int]) -> Tensor:
    import numpy as np

    try:
        return torch.from_numpy(np.array(list(numbers), dtype=np.int64))
    except OverflowError as error:
        raise OverflowError("An entry of the exact result overflows int64.") from error
