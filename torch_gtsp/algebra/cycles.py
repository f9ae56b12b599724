"""Whether a signal is a cycle, whether it is a boundary, and of what."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gtsp.algebra.reduction import cycles_of, maps_at
from torch_gtsp.groups import DirectSum, Group, IntegersMod, Phases, VectorSpace
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.linalg.exact.elimination import Rows
from torch_gtsp.linalg.exact.integer import as_columns, from_columns, rows_of, signal_of
from torch_gtsp.linalg.gram import shortest, solve_gram
from torch_gtsp.linalg.sparse import SparseMatrix, on_columns
from torch_gtsp.topology.complex import CellComplex, cell_name
from torch_gtsp.topology.signals import checked_signal


def is_cycle(
    x: Tensor,
    X: CellComplex | Tensor,
    k: int = 1,
    group: Group | str | None = None,
    *,
    dual: bool = False,
    tolerance: float | None = None,
) -> bool:
    """Whether the boundary of ``x`` is zero, in every channel.

    Args:
        x: A signal on the k-cells.
        X: The complex, or a bare ``edge_index``.
        k: The dimension of the cells that carry ``x``.
        group: Any group. By default the dtype chooses among ``R``, ``C`` and ``Z``.
        dual: Ask about the coboundary instead.
        tolerance: For floats, the share of the signal's size that counts as zero. By default it
            is 4e-10 for float64 and 7e-5 for float32. Integers are exact.

    Examples:
        >>> hollow = CellComplex.from_simplices([(0, 1), (0, 2), (1, 2)])
        >>> ones = torch.tensor([1, 1, 1])
        >>> is_cycle(ones, hollow), is_cycle(ones, hollow, group="Z/2")
        (False, True)
    """
    x, X, group = checked_signal(x, X, k, group)
    return not _has_boundary(x, maps_at(X, k, dual)[0], group, tolerance).any()


def is_boundary(
    x: Tensor,
    X: CellComplex | Tensor,
    k: int = 1,
    group: Group | str | None = None,
    *,
    dual: bool = False,
    tolerance: float | None = None,
) -> bool:
    """Whether ``x`` is the boundary of a signal on (k+1)-cells. See ``is_cycle``."""
    x, X, group = checked_signal(x, X, k, group)
    if isinstance(group, DirectSum):
        parts = zip(group.blocks(x), group.parts, strict=True)
        return all(is_boundary(b, X, k, part, dual=dual, tolerance=tolerance) for b, part in parts)
    if modulus_of(group) is not None:
        # The answer stands even where the filling wouldn't fit in int64.
        return _exact_filling(x, X, k, group, dual) is not None
    return filling(x, X, k, group, dual=dual, tolerance=tolerance) is not None


def filling(
    x: Tensor,
    X: CellComplex | Tensor,
    k: int = 1,
    group: Group | str | None = None,
    *,
    dual: bool = False,
    tolerance: float | None = None,
) -> Tensor | None:
    """A signal on (k+1)-cells whose boundary is ``x``, or ``None`` if there is none.

    In a vector space it is the one of least norm. The arguments are those of ``is_cycle``.

    Examples:
        >>> from torch_gtsp.topology import projective_plane
        >>> diagonal = torch.tensor([0, 0, 1])
        >>> filling(diagonal.float(), projective_plane()), filling(diagonal, projective_plane())
        (tensor([0.5000, 0.5000]), None)
    """
    x, X, group = checked_signal(x, X, k, group)
    incoming, modulus = maps_at(X, k, dual)[1], modulus_of(group)
    if isinstance(group, DirectSum):
        parts = zip(group.blocks(x), group.parts, strict=True)
        found = [filling(b, X, k, part, dual=dual, tolerance=tolerance) for b, part in parts]
        filled = [block for block in found if block is not None]
        return group.from_blocks(filled) if len(filled) == len(found) else None
    if modulus is not None:
        exact = _exact_filling(x, X, k, group, dual)
        return None if exact is None else signal_of(exact, incoming.shape[1], x, modulus)
    _check_finite(x)
    wide = x.to(torch.complex128 if x.is_complex() else torch.float64)
    if isinstance(group, VectorSpace):
        metric = X.metric(k - 1 if dual else k + 1)
        c = on_columns(
            lambda b: shortest(incoming.T, solve_gram(incoming.T, None, b), metric), wide
        )
    elif isinstance(group, Phases):
        c = group.check(_phase_filling(wide, X, k, dual))
    else:
        raise TypeError(
            f"Expected Z, Z/n, R/Z, a vector space or a sum of these, but got {group}: "
            "finding a filling takes division, which the group doesn't offer."
        )
    gap = group.subtract(group.combine(incoming, c), wide)
    return None if _above_rounding(gap, x, group, tolerance).any() else c.to(x.dtype)


def check_cycle(x: Tensor, X: CellComplex, k: int, group: Group, dual: bool = False) -> None:
    """Raise unless ``x``, which fits the complex and the group, is a cycle."""
    # What a solver returns, or what was once float32, still counts as a cycle here.
    tolerance = 1e-6 if x.real.dtype == torch.float64 else None
    leaks = _has_boundary(x, maps_at(X, k, dual)[0], group, tolerance)
    if leaks.any():
        co, cells = ("co", cell_name(k + 1)) if dual else ("", cell_name(k - 1))
        where = leaks.nonzero()[:, 0].tolist()
        raise ValueError(
            f"Only a {co}cycle has a class, but the {co}boundary of x over {group} isn't zero on "
            f"{len(where)} {cells}, starting with number {where[0]}."
        )


def _has_boundary(
    x: Tensor, outgoing: SparseMatrix, group: Group, tolerance: float | None
) -> Tensor:
    """Whether the image of ``x`` is non-zero, for each cell that it lands on."""
    if isinstance(group, DirectSum):
        parts = zip(group.blocks(x), group.parts, strict=True)
        return torch.stack([_has_boundary(b, outgoing, part, tolerance) for b, part in parts]).any(
            0
        )
    if x.dtype != torch.int64:
        _check_finite(x)
        image = group.combine(outgoing, x.detach())
        terms = outgoing.abs() @ torch.ones(outgoing.shape[1], device=x.device)
        return _above_rounding(image, x, group, tolerance, terms[:, None])
    try:
        return as_columns(group.combine(outgoing, x) != group.zero().to(x)).any(1)
    except OverflowError:
        if modulus_of(group) != 0:
            raise
        # A sum that overflows isn't zero. Residues modulo two large primes show where it is.
        rings = map(IntegersMod, (2**61 - 1, 2**63 - 25))
        return torch.stack(
            [_has_boundary(ring.check(x), outgoing, ring, None) for ring in rings]
        ).any(0)


def _above_rounding(
    error: Tensor, x: Tensor, group: Group, tolerance: float | None, terms: Tensor | int = 1
) -> Tensor:
    """For each row of ``error``, whether it is more than the rounding of a signal like ``x``."""
    if tolerance is None:
        tolerance = torch.finfo(x.dtype).eps ** 0.6
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be at least 0, but is {tolerance}.")

    def sizes(signal: Tensor) -> Tensor:
        if isinstance(group, VectorSpace):
            # The group's own norm may be blind to some elements, as curvature is to lines.
            size = signal.abs().amax(-1) if group.shape else signal.abs()
        else:
            size = group.norm(signal)
        return as_columns(size.unsqueeze(-1) if group.shape else size)

    scale = torch.nn.functional.pad(sizes(x.detach()), (0, 0, 0, 1)).amax(0)
    if not isinstance(group, VectorSpace):
        scale = scale.clamp_min(group.period if isinstance(group, Phases) else 1)
    return (sizes(error.detach()) > tolerance * scale * terms).any(1)


def _check_finite(x: Tensor) -> None:
    if not x.isfinite().all():
        raise ValueError("x must be finite, but holds NaN or infinity.")


def _exact_filling(x: Tensor, X: CellComplex, k: int, group: Group, dual: bool) -> Rows | None:
    if _has_boundary(x, maps_at(X, k, dual)[0], group, None).any():
        return None
    here, above = (cycles_of(X, j, modulus_of(group) or 0, dual) for j in (k, k + 1 - 2 * dual))
    return above.form.solve(here.coordinates(rows_of(x)))


def _phase_filling(x: Tensor, X: CellComplex, k: int, dual: bool) -> Tensor:
    """The only candidate, up to cycles: a phase can be divided by every pivot."""
    here, above = (cycles_of(X, j, 0, dual) for j in (k, k + 1 - 2 * dual))
    columns = as_columns(x)
    rows: Any = {cell: dict(enumerate(line)) for cell, line in enumerate(columns.tolist())}
    left = above.form.left(here.coordinates(rows))
    divided: Any = {
        column: {j: v / pivot for j, v in left.get(row, {}).items()}
        for row, column, pivot in above.form.pivots
    }
    found, channels = above.form.right(divided), range(columns.shape[1])
    listed = [[found.get(cell, {}).get(j, 0) for j in channels] for cell in range(above.cells)]
    return from_columns(x.new_tensor(listed).reshape(above.cells, len(channels)), x)
