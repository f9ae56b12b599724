"""The sparse matrix types of other libraries."""

from __future__ import annotations

import warnings
from typing import Any, Literal

import torch
from torch import Tensor

Format = Literal["coo", "csr", "scipy", "torch_sparse"]


def is_sparse(matrix: Any) -> bool:
    """Whether this is a sparse matrix of torch, SciPy or torch-sparse."""
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return hasattr(matrix, "sparse_sizes") or hasattr(matrix, "tocoo")


def as_format(matrix: Tensor, format: Format) -> Any:
    """Convert a coalesced COO tensor. Only SciPy's format loses the gradient of its values."""
    if format == "coo":
        return matrix
    if format == "csr":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return matrix.to_sparse_csr()
    (rows, columns), values, shape = matrix.indices(), matrix.values(), tuple(matrix.shape)
    if format == "scipy":
        from scipy.sparse import csr_array

        places = rows.numpy(force=True), columns.numpy(force=True)
        return csr_array((values.numpy(force=True), places), shape=shape)
    if format != "torch_sparse":
        raise ValueError(
            f"format must be 'coo', 'csr', 'scipy' or 'torch_sparse', but is {format!r}."
        )
    try:
        from torch_sparse import SparseTensor
    except ImportError as error:
        raise ImportError(
            "format='torch_sparse' needs torch-sparse. Install torch_gtsp's extra [sparse]."
        ) from error
    return SparseTensor(row=rows, col=columns, value=values, sparse_sizes=shape, is_sorted=True)
