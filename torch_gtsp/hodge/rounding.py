"""From a real signal to a near one that splits over Z."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.linalg.convex.affine import Array, to_array
from torch_gtsp.linalg.exact.integer import integer_kernel
from torch_gtsp.linalg.exact.lattice import Lattice, round_in_kernel, round_preimage
from torch_gtsp.linalg.solve import ConvergenceWarning
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex

REDUCIBLE = 200  # cells up to which a lattice's basis is reduced, in dense arithmetic


class Split(NamedTuple):
    """The signal ``cycle + B_k^T potential``. The cycle includes the circulation's curl."""

    cycle: Tensor
    potential: Tensor
    circulation: Tensor


def lattice_of(generators: SparseMatrix) -> Lattice:
    """The lattice of a matrix's columns."""
    return generators.cached("lattice", lambda: Lattice(generators.to_scipy().toarray()))


def split_near(
    signal: Tensor, curl: Tensor | None, X: CellComplex, k: int, max_nodes: int | None
) -> Split:
    """A split near a real table and its curl, or with ``max_nodes`` to search, the nearest."""
    plain = X.with_weights(k, None)
    plain = plain.with_weights(k - 1, None) if k else plain
    parts = hodge_decompose(signal, plain, k)
    x0 = signal - parts.gradient - (parts.curl if curl is None else curl)
    boundary, faces = X.incidence(k), X.incidence(k + 1)
    if X.shape[k] <= REDUCIBLE:
        kernel, weights = integer_kernel(boundary).to_scipy().toarray(), X.weights(k)
        w = None if weights is None else to_array(weights)
        both = Lattice(np.hstack([kernel, boundary.T.to_scipy().toarray()]), w)
        amounts, potential = np.split(_closest(both, signal, max_nodes), [kernel.shape[1]])
        cycle = torch.from_numpy(kernel @ amounts)
        circulation = _closest(Lattice(faces.to_scipy().toarray(), w), cycle - x0, max_nodes)
    elif max_nodes is not None:
        raise ValueError(
            f"The nearest lattice point is only searched for on up to {REDUCIBLE} cells, but "
            f"there are {X.shape[k]}. Use method='near'."
        )
    else:
        potential = round_preimage(boundary.T, parts.potential.numpy())
        columns = (signal - parts.gradient).numpy().T
        cycle = torch.from_numpy(np.stack([round_in_kernel(boundary, x) for x in columns], 1))
        circulation = round_preimage(faces, hodge_decompose(cycle - x0, X, k).circulation.numpy())
    return Split(cycle, torch.from_numpy(potential), torch.from_numpy(circulation))


def _closest(lattice: Lattice, table: Tensor, max_nodes: int | None) -> Array:
    """The generators' coefficients for each channel."""
    points = np.zeros((lattice.basis.shape[1], table.shape[1]), np.int64)
    for point, target in zip(points.T, table.numpy().T, strict=True):
        if max_nodes is None:
            point[:] = lattice.near(target)
            continue
        point[:], finished = lattice.nearest(target, max_nodes)
        if not finished:
            message = "The lattice search stopped at a near point, maybe not the nearest."
            warnings.warn(f"{message} Raise max_steps.", ConvergenceWarning, stacklevel=2)
    coefficients: Array = lattice.combinations @ points
    return coefficients
