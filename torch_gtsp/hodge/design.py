"""Polynomial filters with a wanted frequency response."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gtsp.errors import whole_number
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.shift import laplacian_shift


@dataclass(frozen=True, eq=False)
class PolynomialFilter:
    """``sum_j coefficients[j] T_j(2 L / bound - I)`` on one complex. Call it on a signal.

    Attributes:
        coefficients: Of the Chebyshev polynomials ``T_j``.
        bound: No eigenvalue of ``L`` is larger.
        error: The largest distance from the wanted response, on a fine grid up to ``bound``.
    """

    coefficients: Tensor
    bound: float
    error: float
    X: CellComplex
    k: int

    def __call__(self, x: Tensor) -> Tensor:
        self.X.check_signal(x, self.k)
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"x must be real or complex, but is {x.dtype}.")
        laplacian = laplacian_shift(self.X, self.k, "both", True, None)
        return self._sum(lambda y: laplacian @ y, x)

    def response(self, eigenvalues: Tensor) -> Tensor:
        """The factor by which the filter multiplies each of these frequencies."""
        return self._sum(lambda y: eigenvalues * y, torch.ones_like(1.0 * eigenvalues))

    def _sum(self, multiply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        before, total = x, self.coefficients[0] * x
        for j, coefficient in enumerate(self.coefficients[1:]):
            shifted = 2 / self.bound * multiply(x) - x
            before, x = x, 2 * shifted - before if j else shifted
            total = total + coefficient * x
        return total


def design_filter(
    response: Callable[[Tensor], Tensor],
    degree: int,
    X: CellComplex | Tensor,
    k: int = 1,
    *,
    damped: bool = False,
) -> PolynomialFilter:
    """The polynomial in ``L_k`` whose frequency response is close to ``response``.

    It is the truncated Chebyshev series, and is differentiable in what ``response`` uses.

    Args:
        response: The wanted factor for each of a tensor of eigenvalues.
        degree: The degree of the polynomial, and so the number of hops.
        X: The complex, or a bare ``edge_index``.
        k: The dimension of the cells that carry the signals.
        damped: Use Jackson's damping, which blurs a jump in the response rather than ring.

    Examples:
        >>> edge = CellComplex.from_simplices([(0, 1)])  # its one eigenvalue is 2
        >>> design_filter(lambda value: torch.exp(-value), 10, edge)(torch.ones(1))
        tensor([0.1353])
    """
    X, count = as_complex(X), whole_number(degree, "degree", 0) + 1
    X.check_dimension(k)
    bound, nodes = _largest_eigenvalue(X, k), max(512, 8 * count)
    angles = (torch.arange(nodes, dtype=torch.float64, device=X.device) + 0.5) * math.pi / nodes
    grid = bound * (angles.cos() + 1) / 2
    wanted = torch.as_tensor(response(grid), device=X.device)
    if wanted.shape not in ((), grid.shape) or not wanted.isfinite().all():
        raise ValueError(
            f"response must give one finite number for each eigenvalue from 0 to {bound:g}, but "
            f"gave shape {list(wanted.shape)} with {int((~wanted.isfinite()).sum())} not finite."
        )
    orders = torch.arange(count, dtype=torch.float64, device=X.device)
    waves = (orders[:, None] * angles).cos()
    coefficients = (waves * wanted).mean(1) * torch.where(orders > 0, 2, 1)
    if damped:
        turn = math.pi / (count + 1)
        taper = (count + 1 - orders) * (orders * turn).cos() + (orders * turn).sin() / math.tan(
            turn
        )
        coefficients = coefficients * taper / (count + 1)
    error = ((coefficients[:, None] * waves).sum(0) - 1 * wanted).detach().abs().max()
    return PolynomialFilter(coefficients, bound, float(error), X, k)


@torch.no_grad()
def _largest_eigenvalue(X: CellComplex, k: int) -> float:
    """A bound from each half of ``L`` with its signs dropped, tightened by power iteration."""
    bound = 0.0
    for half in ("lower", "upper"):
        shift = laplacian_shift(X, k, half, False, None)
        assert shift.diagonal is not None
        x = torch.ones_like(shift.diagonal)
        for _ in range(20 if len(x) else 0):
            image = shift.diagonal * x - shift @ x
            ratio = float((image / x).max())
            x = (image / max(ratio, 1e-300)).clamp_min(1e-9)
        bound = max(bound, ratio if len(x) else 0.0)
    return bound or 1.0
