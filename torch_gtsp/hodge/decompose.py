"""The Hodge decomposition of real and complex signals."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import Output, operator
from torch_gtsp._dispatch.records import TensorRecord
from torch_gtsp.linalg.gram import shortest, solve_gram
from torch_gtsp.linalg.solve import warn_if_short
from torch_gtsp.linalg.sparse import on_columns, reciprocal, scale_rows
from torch_gtsp.topology.complex import CellComplex, as_complex

_EVEN = 1e6  # a ratio of squared weights below which double precision always suffices
_DEFECT = 1e-5


@dataclass(frozen=True)
class HodgeParts(TensorRecord):
    """The parts of ``x = gradient + curl + harmonic``.

    Attributes:
        gradient: ``B_k* potential``.
        curl: ``B_{k+1} circulation``.
        harmonic: What is left, in the kernel of ``L_k``.
        potential: The signal of least norm on (k-1)-cells that gives the gradient.
        circulation: The signal of least norm on (k+1)-cells that gives the curl.
    """

    gradient: Tensor
    curl: Tensor
    harmonic: Tensor
    potential: Tensor
    circulation: Tensor


def hodge_decompose(x: Tensor, X: CellComplex | Tensor, k: int = 1) -> HodgeParts:
    """Split a signal into three parts that are orthogonal under the complex's weights.

    The result is differentiable in ``x`` and in the weights. The complex keeps its
    factorisations, so further signals cost far less than the first.

    Args:
        x: A real or complex signal, ``[cells]`` or ``[..., cells, channels]``. The coefficients
            of functions are channels like any other.
        X: The complex, or a bare ``edge_index``.
        k: The dimension of the cells that carry ``x``.

    Examples:
        >>> hollow = CellComplex.from_simplices([(0, 1), (0, 2), (1, 2)])
        >>> hodge_decompose(torch.tensor([3.0, 0.0, 0.0]), hollow).gradient
        tensor([ 2.,  1., -1.])
    """
    X = as_complex(X, x, k)
    X.check_signal(x, k)
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(
            f"x must be real or complex, but is {x.dtype}. Integers may have no decomposition: "
            "convert them to floats, or use hodge_learn with group='Z'."
        )
    if x.dim() == 1:
        return HodgeParts(*[part.squeeze(1) for part in _parts(x.unsqueeze(1), X, k)])
    return HodgeParts(*_parts(x, X, k))


def _shapes(x: Tensor, X: CellComplex, k: int) -> list[Output]:
    dimensions = k, k, k, k - 1, k + 1
    return [((*x.shape[:-2], X.num_cells(j), x.shape[-1]), x.dtype) for j in dimensions]


@operator("hodge_decompose", _shapes, signals=1)
def _parts(x: Tensor, X: CellComplex, k: int) -> tuple[Tensor, ...]:
    wide = x.to(torch.complex128 if x.is_complex() else torch.float64)
    if not wide.detach().sum().isfinite():
        raise ValueError("x must be finite, but holds NaN or infinity. hodge_learn allows gaps.")
    potential = on_columns(lambda columns: _potential(columns, X, k), wide)
    circulation = on_columns(lambda columns: _circulation(columns, X, k), wide)
    gradient, curl = X.adjoint(k, potential), X.incidence(k + 1) @ circulation
    parts = gradient, curl, wide - gradient - curl, potential, circulation
    if X.weights(k) is not None and wide.numel():
        warn_if_short(
            "The decomposition, whose weights span too wide a range,",
            _defect(wide, parts[2], X, k),
            _DEFECT,
        )
    return tuple(part.to(x.dtype) for part in parts)


@torch.no_grad()
def _defect(x: Tensor, harmonic: Tensor, X: CellComplex, k: int) -> float:
    """How far from harmonic the rest is. The solves' own residuals see only the heaviest cells."""
    metric = X.metric(k)
    if metric is None or metric.max() < _EVEN * metric.min():
        return 0.0
    size, worst = x.abs().amax(-2, keepdim=True), 0.0
    for matrix, factors in ((X.incidence(k), None), (X.incidence(k + 1).T, metric)):
        reach = matrix.abs() @ scale_rows(torch.ones_like(metric), factors)
        share = (matrix @ scale_rows(harmonic, factors)).abs() / (reach[:, None] * size)
        worst = max(worst, float(share.nan_to_num().max()) if share.numel() else 0.0)
    return worst


def _potential(x: Tensor, X: CellComplex, k: int) -> Tensor:
    # With u = M_{k-1} y, the normal equations are symmetric: B M_k^-1 B^T u = B x.
    boundary, below = X.incidence(k), reciprocal(X.metric(k - 1))
    u = solve_gram(boundary, reciprocal(X.metric(k)), x)
    return scale_rows(shortest(boundary, u, below), below)


def _circulation(x: Tensor, X: CellComplex, k: int) -> Tensor:
    coboundary, metric = X.incidence(k + 1).T, X.metric(k)
    c = solve_gram(coboundary, metric, scale_rows(x, metric))
    return shortest(coboundary, c, X.metric(k + 1))
