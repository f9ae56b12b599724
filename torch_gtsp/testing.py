"""Assertions with which to check your own filters and groups.

Each tries random elements, and raises an ``AssertionError`` that names the broken law. None
touches torch's global random state. A filter is called as ``function(x, X)``, and returns a signal
on ``X``, or a signal and the complex that carries it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_gtsp.groups import Group, VectorSpace, as_group
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.linalg.exact.integer import integer_kernel, solve_integer
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex, as_complex

__all__ = ["assert_equivariant", "assert_filter", "assert_group"]

_Subgroup = Literal["cycles", "boundaries", "gradients"]
_Filter = Callable[[Tensor, CellComplex], Any]
_TRIALS = 8


def assert_group(group: Group | str, *, samples: int = 64, seed: int = 0) -> None:
    """Check the laws of an abelian group with a norm, and its product with integer matrices.

    Examples:
        >>> assert_group("Z/6")
    """
    G, generator = as_group(group), torch.Generator().manual_seed(seed)
    a, b, c = G.sample(3, samples, generator=generator)
    zero = G.zero(samples)
    laws = {
        # This one is first, since comparing two elements relies on it.
        "a + (-a) = 0": (G.add(a, G.negate(a)), zero),
        "a + b = b + a": (G.add(a, b), G.add(b, a)),
        "(a + b) + c = a + (b + c)": (G.add(G.add(a, b), c), G.add(a, G.add(b, c))),
        "a + 0 = a": (G.add(a, zero), a),
    }
    for law, (left, right) in laws.items():
        _require(G.equal(left, right), f"{G} breaks the law {law}.")

    size = G.norm(a).double()
    _require(size.shape == (samples,), f"The norm of {G} must give one number for each element.")
    tolerance = 1e-6 * size.abs().max()
    bounds = {
        "|a| >= 0, with some |a| > 0": (size >= 0).all() and size.any(),
        "|0| = 0": (G.norm(zero).abs() <= tolerance).all(),
        "|-a| = |a|": ((G.norm(G.negate(a)) - size).abs() <= tolerance).all(),
        "|a + b| <= |a| + |b|": (G.norm(G.add(a, b)) <= size + G.norm(b) + tolerance).all(),
    }
    for law, holds in bounds.items():
        _require(bool(holds), f"The norm of {G} breaks the law {law}.")

    matrix = SparseMatrix.convert(torch.randint(-2, 3, (4, samples), generator=generator))
    agree = G.equal(G.combine(matrix, a), Group.combine(G, matrix, a))
    _require(agree, f"combine of {G} differs from adding and negating its elements.")


def assert_filter(
    function: _Filter,
    X: CellComplex | Tensor,
    k: int = 1,
    *,
    source: Group | str = "R",
    target: Group | str | None = None,
    channels: int = 1,
    keeps: Iterable[_Subgroup] = ("cycles", "boundaries", "gradients"),
    dtype: torch.dtype | None = None,
    seed: int = 0,
) -> None:
    """Check that a map of k-signals is additive, and keeps cycles, boundaries and gradients.

    Args:
        function: The filter.
        X: The complex to try it on. It should be small, and have a hole and a face.
        k: The dimension of the cells that carry the signal.
        source: The group of the input: a vector space, ``Z`` or ``Z/n``.
        target: The group of the output, if that is another.
        channels: The size of the input's last axis, if ``source`` is a scalar group.
        keeps: The subgroups to check. With none, only additivity is checked, in any group.
        dtype: Of real or complex inputs. By default it has torch's default precision.
        seed: For the random signals.

    Examples:
        >>> from torch_gtsp.nn import LaplacianPolynomial
        >>> X = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
        >>> assert_filter(LaplacianPolynomial(2, 3, degree=2), X, channels=2)
    """
    X, keeps = as_complex(X), list(keeps)
    G, H = as_group(source), as_group(source if target is None else target)
    if unknown := set(keeps) - {"cycles", "boundaries", "gradients"}:
        raise ValueError(f"keeps may hold cycles, boundaries and gradients, but holds {unknown}.")
    draw = _sampler(G, X, channels, dtype, seed)
    for _ in range(_TRIALS):
        a, b = draw(k), draw(k)
        whole, left, right = (_call(function, x, X)[0] for x in (G.add(a, b), a, b))
        _require(_close(H, whole, H.add(left, right)), "f(a + b) differs from f(a) + f(b).")
        for subgroup in keeps:
            y, Y = _call(function, _member(subgroup, draw, G, X, k), X)
            _require(
                _belongs(subgroup, y, H, Y, k, scale=whole),
                f"The filter doesn't send {subgroup} to {subgroup}.",
            )


def assert_equivariant(
    function: _Filter,
    X: CellComplex | Tensor,
    k: int = 1,
    *,
    group: Group | str = "R",
    channels: int = 1,
    signed: bool = True,
    dtype: torch.dtype | None = None,
    seed: int = 0,
) -> None:
    """Check that a map of k-signals on ``X``, linear or not, is blind to how cells are listed.

    The cells above dimension 0 are reordered and flipped at random. The output must be reordered
    like the input, and change sign with it. With ``signed=False`` neither changes sign, as for
    counts. The other arguments are those of ``assert_filter``.
    """
    X, G = as_complex(X), as_group(group)
    draw, generator = _sampler(G, X, channels, dtype, seed), torch.Generator().manual_seed(seed)
    for _ in range(_TRIALS):
        for what, flip in (("Reordering", False), ("Flipping", True)):
            Y, change = _relisted(X, k, flip, generator)
            change = change if signed else change.abs()
            x = draw(k)
            y = _call(function, x, X)[0]
            X.check_signal(y, k, "The output, which must lie on the same cells,")
            expected = G.combine(change, y)
            found = _call(function, G.combine(change, x), Y)[0]
            hint = " Is there a bias, or an activation that isn't odd?" if flip and signed else ""
            _require(_close(G, found, expected), f"{what} cells changes the result.{hint}")


def _relisted(
    X: CellComplex, k: int, flip: bool, generator: torch.Generator
) -> tuple[CellComplex, SparseMatrix]:
    """``X`` with its cells listed otherwise, and the matrix that carries a k-signal over."""
    places = [torch.randperm(n, generator=generator).to(X.device) for n in X.shape]
    places[0] = places[0].sort().values
    signs = [1 - 2 * flip * torch.randint(2, (n,), generator=generator) for n in X.shape]
    signs = [s.to(X.device) for s in (signs[0].abs(), *signs[1:])]
    boundaries = []
    for j in range(1, X.dim + 1):
        B = X.incidence(j)
        values = signs[j - 1][B.rows] * B.values * signs[j][B.columns]
        rows, columns = places[j - 1][B.rows], places[j][B.columns]
        boundaries.append(SparseMatrix.from_entries(rows, columns, values, B.shape))
    Y = CellComplex(X.shape[0], boundaries)
    for j, place in enumerate(places):
        if (w := X.weights(j)) is not None:
            Y = Y.with_weights(j, w[place.argsort()])
    cells = torch.arange(X.shape[k], device=X.device)
    return Y, SparseMatrix.from_entries(places[k], cells, signs[k], (len(cells), len(cells)))


def _sampler(
    G: Group, X: CellComplex, channels: int, dtype: torch.dtype | None, seed: int
) -> Callable[..., Tensor]:
    generator = torch.Generator().manual_seed(seed)
    if not (G.dtype.is_floating_point or G.dtype.is_complex):
        dtype = G.dtype
    elif dtype is None:
        dtype = torch.get_default_dtype()
        dtype = dtype.to_complex() if G.dtype.is_complex else dtype

    def draw(k: int, count: int | None = None) -> Tensor:
        size = [X.num_cells(k) if count is None else count] + [channels] * (not G.shape)
        return G.sample(*size, generator=generator).to(X.device, dtype)

    return draw


def _member(
    subgroup: _Subgroup, draw: Callable[..., Tensor], G: Group, X: CellComplex, k: int
) -> Tensor:
    if subgroup == "boundaries":
        return G.combine(X.incidence(k + 1), draw(k + 1))
    if isinstance(G, VectorSpace):
        return _project(subgroup, draw(k), X, k)
    if subgroup == "gradients":
        return G.combine(X.incidence(k).T, draw(k - 1))
    basis = integer_kernel(X.incidence(k), _modulus(G))
    return G.combine(basis, draw(k, basis.shape[1]))


def _belongs(
    subgroup: _Subgroup, y: Tensor, H: Group, Y: CellComplex, k: int, scale: Tensor
) -> bool:
    if isinstance(H, VectorSpace):
        return bool(y.isfinite().all()) and _close(H, y, _project(subgroup, y, Y, k), scale)
    if subgroup == "cycles":
        image = H.combine(Y.incidence(k), y)
        return _close(H, image, torch.zeros_like(image), scale)
    matrix = Y.incidence(k + 1) if subgroup == "boundaries" else Y.incidence(k).T
    return solve_integer(matrix, y, _modulus(H)) is not None


def _project(subgroup: _Subgroup, x: Tensor, X: CellComplex, k: int) -> Tensor:
    parts = hodge_decompose(x, X, k)
    if subgroup == "cycles":
        return parts.curl + parts.harmonic
    return parts.curl if subgroup == "boundaries" else parts.gradient


def _modulus(G: Group) -> int:
    modulus = modulus_of(G)
    if modulus is None:
        raise ValueError(f"Subgroups can't be checked in {G}. Pass keeps=() to check additivity.")
    return modulus


def _call(function: _Filter, x: Tensor, X: CellComplex) -> tuple[Tensor, CellComplex]:
    with torch.no_grad():
        result = function(x.clone(), X)
    return result if isinstance(result, tuple) else (result, X)


def _close(G: Group, a: Tensor, b: Tensor, scale: Tensor | None = None) -> bool:
    """Equality up to rounding, relative to the signals' own size or to that of ``scale``."""
    if not (a.is_floating_point() or a.is_complex()) or a.numel() == 0:
        return G.equal(a, b)
    size = max(float(part.abs().max()) for part in (a, b, a if scale is None else scale))
    gap = (a - b).abs() if isinstance(G, VectorSpace) else G.norm(G.subtract(a, b))
    return bool(gap.max() <= torch.finfo(a.dtype).eps ** 0.5 * size)


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise AssertionError(message)
