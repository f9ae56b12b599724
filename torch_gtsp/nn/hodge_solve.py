"""The quadratic learning problem as a layer: its minimiser, and its Gaussian."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gtsp._dispatch.eager import eager
from torch_gtsp._dispatch.tracing import values_are_hidden
from torch_gtsp.errors import InputError, InputTypeError, whole_number
from torch_gtsp.hodge.quadratic import Term, Values, assemble, solve_quadratic
from torch_gtsp.topology.complex import CellComplex, as_complex

if TYPE_CHECKING:
    from torch_gtsp.hodge.posterior import Posterior


class QuadraticTerm(NamedTuple):
    r"""A further sum of squares for ``HodgeSolve``, by default of differences between cells.

    $$\sum_p w_p \Big(\sum_j c_{jp}\, y_{\mathrm{cells}[j, p]} - t_p\Big)^2$$

    Attributes:
        cells: The cells in each square, ``[width, squares]``, laid out like an ``edge_index``.
        weight: $w$: a number, or one for each square. Infinity makes a constraint.
        coefficients: $c$: constants, ``[width]`` or ``[width, squares]``.
        target: $t$: a number, or one for each square. ``None`` is zero.
    """

    cells: Tensor
    weight: Tensor | float = 1.0
    coefficients: Tensor | Sequence[float] = (1.0, -1.0)
    target: Tensor | float | None = None


class HodgeSolve(nn.Module):
    r"""The signal that best trades closeness to ``x`` against divergence and curl.

    $$\operatorname*{argmin}_y \sum_i f_i (y - x)_i^2 + \sum_j d_j (B_k y - s)_j^2
    + \sum_l c_l (B_{k+1}^\top y)_l^2$$

    It has no parameters: a network sets the weights $f$, $d$ and $c$, and is trained through the
    solve. An infinite weight makes its term a constraint. Of several minimisers, the result is the
    one of least norm. A complex's cell weights enter as they do in ``hodge_learn``.

    Args:
        k: The dimension of the cells that carry the signal.

    Examples:
        A current of 3 divides between two wires, against their resistances:

        >>> wires = torch.tensor([[0, 0], [1, 1]])
        >>> resistance, source = torch.tensor([1.0, 2.0]), torch.tensor([-3.0, 3.0])
        >>> HodgeSolve()(torch.zeros(2), wires, resistance, torch.inf, source=source)
        tensor([2., 1.])
    """

    def __init__(self, k: int = 1) -> None:
        super().__init__()
        self.k = whole_number(k, "k", 0)

    def forward(
        self,
        x: Tensor,
        X: CellComplex | Tensor,
        fidelity: Tensor | float = 1.0,
        divergence: Tensor | float = 0.0,
        curl: Tensor | float = 0.0,
        source: Tensor | float | None = None,
        *,
        terms: Sequence[QuadraticTerm] = (),
        latent: int = 0,
        edge_weight: Tensor | None = None,
        lower: Tensor | float | None = None,
        upper: Tensor | float | None = None,
    ) -> Tensor:
        """Solve, with a result of the shape and the type of ``x``.

        A weight or a source is a number, has one value for each of its cells, or broadcasts to
        ``[..., cells, channels]``. Signals with the same weights and gaps share one factorisation.

        Args:
            x: ``[cells]`` or ``[..., cells, channels]``. Where it is NaN, fidelity counts as 0.
            X: The complex, or a bare ``edge_index``.
            fidelity: $f$, on the k-cells.
            divergence: $d$, on the (k-1)-cells.
            curl: $c$, on the (k+1)-cells.
            source: $s$, on the (k-1)-cells: for a flow, what should come in less what goes out.
            terms: Further sums of squares.
            latent: How many free unknowns, such as potentials, the terms number after the cells.
            edge_weight: Weights for the edges, as from ``X.with_weights(1, edge_weight)``.
            lower: The least value of each cell, such as 0 for a flow that is never negative.
            upper: The greatest. With bounds, each signal has a factorisation of its own, and of
                several minimisers the result need not be the least.

        Raises:
            InputError: If a weight is negative or NaN, or constraints and bounds can't all hold.
        """
        X = as_complex(X, x, self.k, edge_weight=edge_weight)
        *given, source, further, latent = _arguments(
            x, X, self.k, fidelity, divergence, curl, source, terms, latent
        )
        table = x.unsqueeze(1) if x.dim() == 1 else x
        bounds = {"lower": lower, "upper": upper}
        ends = [None if end is None else _values(end, name) for name, end in bounds.items()]
        if x.is_complex():
            if lower is not None or upper is not None:
                raise InputTypeError("Complex numbers have no order, so x must be real for bounds.")
            rank, table = table.dim(), _parts(table, table.dim())
            table = table.masked_fill(table.isnan().any(0), torch.nan)
            source = _parts(source, rank)
            further = tuple((*term[:3], _parts(term[3], rank)) for term in further)
        y = solve_quadratic(table, X, self.k, *given, source, further, latent, *ends)
        y = torch.complex(y[0], y[1]) if x.is_complex() else y
        return y.squeeze(1) if x.dim() == 1 else y

    def extra_repr(self) -> str:
        return f"k={self.k}"


class HodgePosterior(nn.Module):
    """The Gaussian with a density proportional to ``exp(-objective / 2)``, for ``HodgeSolve``'s.

    So each weight, scaled by the cell weights as in the solve, is one over a variance. The result
    is a ``torch.distributions.Distribution`` with ``mean``, ``variance``, ``stddev``, ``rsample``
    and ``log_prob``, all with first derivatives. Variances are exact, and cost a few solves. They
    are infinite where nothing determines a cell. On an expander, which has no sparse factor, they
    are estimated from draws, with a warning. It runs on the CPU, under plain autograd.

    Args:
        k: The dimension of the cells that carry the signal.

    Examples:
        Two meters on one pipe, each with a variance of 1, and a pipe that no meter reaches:

        >>> pipes, x = torch.tensor([[0, 1, 3], [1, 2, 4]]), torch.tensor([3.0, 5.0, torch.nan])
        >>> q = HodgePosterior()(x, pipes, 1.0, torch.tensor([0, torch.inf, 0, 0, 0]))
        >>> q.mean, q.variance
        (tensor([4., 4., 0.]), tensor([0.5000, 0.5000,    inf]))
    """

    def __init__(self, k: int = 1) -> None:
        super().__init__()
        self.k = whole_number(k, "k", 0)

    @eager
    def forward(
        self,
        x: Tensor,
        X: CellComplex | Tensor,
        fidelity: Tensor | float = 1.0,
        divergence: Tensor | float = 0.0,
        curl: Tensor | float = 0.0,
        source: Tensor | float | None = None,
        *,
        terms: Sequence[QuadraticTerm] = (),
        latent: int = 0,
        edge_weight: Tensor | None = None,
    ) -> Posterior:
        """The distribution of the signal. The arguments are those of ``HodgeSolve``."""
        from torch_gtsp.hodge.posterior import Posterior

        Y = as_complex(X, x, self.k, edge_weight=edge_weight)
        given = _arguments(x, Y, self.k, fidelity, divergence, curl, source, terms, latent)
        if x.is_complex() or x.numel() == 0:
            raise InputError(
                f"x must be real and not empty, but is {x.dtype} of shape {list(x.shape)}."
            )
        if values_are_hidden():
            raise NotImplementedError("HodgePosterior runs under plain autograd only.")
        return Posterior(x, lambda table: assemble(table, Y, self.k, *given))

    def extra_repr(self) -> str:
        return f"k={self.k}"


def _arguments(x: Tensor, X: CellComplex, k: int, *given: Any) -> tuple[Any, ...]:
    """The weights, the source, the terms and the number of latent unknowns, checked."""
    fidelity, divergence, curl, source, terms, latent = given
    X.check_signal(x, k)
    if not (x.is_floating_point() or x.is_complex()):
        raise InputTypeError(f"x must be real or complex, but is {x.dtype}. Try x.float().")
    if not isinstance(latent, torch.SymInt) and (not isinstance(latent, int) or latent < 0):
        latent = whole_number(latent, "latent", 0)
    weights = (
        _values(fidelity, "fidelity"),
        _values(divergence, "divergence"),
        _values(curl, "curl"),
    )
    listed = [terms] if isinstance(terms, QuadraticTerm) else terms
    further = tuple(_term(term, i) for i, term in enumerate(listed))
    return *weights, _values(0.0 if source is None else source, "source"), further, latent


def _values(given: Any, name: str) -> Values:
    if isinstance(given, Tensor):
        return given
    if isinstance(given, (float, int, Real)):
        return float(given)
    try:
        return torch.tensor(given, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        came = type(given).__name__
        raise InputTypeError(f"{name} must be a number or a tensor, but is {came}.") from None


def _term(term: QuadraticTerm, place: int) -> Term:
    name = f"terms[{place}]"
    if not isinstance(term, QuadraticTerm):
        raise InputTypeError(f"{name} must be a QuadraticTerm, but is {type(term).__name__}.")
    cells, weight, factors, target = term
    if not isinstance(cells, Tensor) or cells.dim() != 2 or cells.dtype != torch.long:
        raise InputError(f"{name}.cells must be a tensor of int64, of shape [width, squares].")
    return (
        cells,
        _values(weight, f"{name}.weight"),
        factors if isinstance(factors, Tensor) else tuple(float(factor) for factor in factors),
        _values(0.0 if target is None else target, f"{name}.target"),
    )


def _parts(values: Values, rank: int) -> Tensor:
    """The real and the imaginary part, along a new axis in front of ``rank`` others."""
    z = values if isinstance(values, Tensor) else torch.tensor(values, dtype=torch.float64)
    z = z.unsqueeze(1) if z.dim() == 1 else z
    z = z.reshape(*[1] * (rank - z.dim()), *z.shape)
    return torch.stack([z.real, z.imag] if z.is_complex() else [z, torch.zeros_like(z)])
