"""The filter that carries a signal to a finer complex, and back."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor, nn

from torch_gtsp._dispatch.operands import builder
from torch_gtsp._dispatch.operators import UNKNOWN, operator
from torch_gtsp._dispatch.tracing import is_traced
from torch_gtsp.errors import whole_number
from torch_gtsp.groups import Group, Phases, VectorSpace, as_group
from torch_gtsp.linalg.sparse import (
    DeferredMatrix,
    SparseMatrix,
    cell_axis,
    real_dtype,
    reciprocal,
    scale_rows,
)
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.signals import check_exponent

if TYPE_CHECKING:
    from torch_gtsp.topology.subdivision import Method, Refinement


class Subdivision(nn.Module):
    """Cut the cells into pieces, and return the signal on the finer complex, with that complex.

    A piece has the orientation of its cell. The finer complex is built once, and kept by ``X``.

    Args:
        method: ``"barycentric"`` puts a new node in every cell, ``"stellar"`` in each cell that
            bounds no other, and ``"edge"`` in every edge, leaving the faces whole.
        k: The dimension of the cells that carry the signal.
        interpolation: ``"copy"`` gives each piece its cell's value and new cells zero, in any
            group. It keeps cycles, boundaries and the p-norm, but gradients only on a graph.
            ``"whitney"`` interpolates real or complex values linearly. It keeps gradients, and
            the total over each cell.
        p: The norm that ``"copy"`` keeps, by sharing out each cell's weight among its pieces.
        group: The group of the values, which decides what a mean is. By default they are numbers.

    Examples:
        >>> path = CellComplex.from_simplices([(0, 1), (1, 2)])
        >>> y, Y = Subdivision("edge")(torch.tensor([3, 4]), path)
        >>> y, Y.shape
        (tensor([3, 3, 4, 4]), (5, 4))
    """

    group: Group | None = None  # of a layer that was pickled without one

    def __init__(
        self,
        method: Method = "barycentric",
        k: int = 1,
        *,
        interpolation: Literal["copy", "whitney"] = "copy",
        p: float = 2,
        group: Group | str | None = None,
    ) -> None:
        super().__init__()
        if method not in ("barycentric", "stellar", "edge"):
            raise ValueError(
                f"method must be 'barycentric', 'stellar' or 'edge', but is {method!r}."
            )
        if interpolation not in ("copy", "whitney"):
            raise ValueError(
                f"interpolation must be 'copy' or 'whitney', but is {interpolation!r}."
            )
        self.group = None if group is None else as_group(group)
        if interpolation == "whitney" and not isinstance(self.group, VectorSpace | None):
            raise ValueError(
                f"Whitney forms take fractions of a value, but {self.group} has no division. Use "
                "interpolation='copy'."
            )
        check_exponent(p)
        self.method, self.k = method, whole_number(k, "k", 0)
        self.interpolation, self.p = interpolation, p

    def forward(
        self, x: Tensor, X: CellComplex | Tensor, edge_weight: Tensor | None = None
    ) -> tuple[Tensor, CellComplex]:
        """Refine ``[cells]`` or ``[..., cells, channels]``."""
        k, whitney = self.k, self.interpolation == "whitney"
        X = as_complex(X, x, k, edge_weight=edge_weight)
        X.check_signal(x, k)
        x = x if self.group is None else self.group.check(x)
        if whitney and not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"Whitney interpolation takes real or complex x, but got {x.dtype}.")
        double = x.dtype in (torch.float64, torch.complex128)
        Y = _fine_complex(X, self.method, whitney, math.inf if whitney else self.p, double)
        y = x.unsqueeze(1) if x.dim() == 1 else x
        # A weighted gradient is M^-1 times a coboundary, and it is coboundaries that are kept.
        y = scale_rows(y, X.metric(k, _precision(x))) if whitney else y
        y = _refined(y, X._reweighted({}), k, self.method, whitney, Y.shape[k])
        y = scale_rows(y, reciprocal(Y.metric(k, _precision(x)))) if whitney else y
        return y.squeeze(1) if x.dim() == 1 else y, Y

    def pool(self, y: Tensor, X: CellComplex | Tensor) -> Tensor:
        """Take a signal on the finer complex back to the coarse complex ``X``, undoing ``forward``.

        A cell gets the mean of its pieces after ``"copy"``, and their sum after ``"whitney"``. The
        mean of phases is the direction of their resultant. Where a group has no mean, the pieces
        must agree.
        """
        if not isinstance(y, Tensor) or y.dim() == 0:
            raise TypeError("y must be a tensor with one row a cell of the finer complex.")
        if self.k == 0 and isinstance(X, Tensor) and X.layout == torch.strided:
            nodes = y.shape[cell_axis(y)] - X.shape[-1]
            X = as_complex(X, y.new_empty(max(nodes, 0), 0), 0)
        coarse, whitney = as_complex(X)._reweighted({}), self.interpolation == "whitney"
        table, group = y.unsqueeze(1) if y.dim() == 1 else y, self.group
        table, options = (
            table if group is None else group.check(table, "y"),
            (coarse, self.k, self.method, whitney),
        )
        if isinstance(group, Phases):
            angles = table * (math.tau / group.period)
            mean = torch.atan2(_pooled(angles.sin(), *options), _pooled(angles.cos(), *options))
            x = group.check(mean * (group.period / math.tau))
        else:
            x = _pooled(table, *options, isinstance(group, VectorSpace | None))
        return x.squeeze(1) if y.dim() == 1 else x

    def extra_repr(self) -> str:
        option = f"p={self.p}" if self.interpolation == "copy" else "interpolation='whitney'"
        group = "" if self.group is None else f", group='{self.group}'"
        return f"{self.method!r}, k={self.k}, {option}{group}"


def _precision(x: Tensor) -> torch.dtype:
    return torch.promote_types(real_dtype(x), torch.float32)


def _refinement(X: CellComplex, method: Method, whitney: bool) -> Refinement:
    from torch_gtsp.topology.subdivision import refine  # loads SciPy

    return X.cached(("subdivision", method, whitney), lambda: refine(X, method, whitney))


@operator(
    "subdivide", lambda x, *rest: ((*x.shape[:-2], rest[-1], x.shape[-1]), x.dtype), signals=1
)
def _refined(x: Tensor, X: CellComplex, k: int, method: Method, whitney: bool, _: int) -> Tensor:
    refinement = _refinement(X, method, whitney)
    if whitney:
        return refinement.interpolator(k, _precision(x)) @ x
    # Copying by index keeps every dtype and spreads no NaN.
    copy = refinement.copy[k]
    y = x.new_zeros(*x.shape[:-2], copy.shape[0], x.shape[-1])
    return y.index_copy(-2, copy.rows, x.index_select(-2, copy.columns))


@operator(
    "pool_subdivision",
    lambda y, X, k, *_: ((*y.shape[:-2], X.num_cells(k), y.shape[-1]), y.dtype),
    signals=1,
)
def _pooled(
    y: Tensor, X: CellComplex, k: int, method: Method, whitney: bool, divides: bool = True
) -> Tensor:
    refinement = _refinement(X, method, whitney)
    refinement.fine.check_signal(y, k, "y")
    pieces = refinement.copy[k].T
    if whitney:
        return pieces @ y
    if divides and (y.is_floating_point() or y.is_complex()):
        return scale_rows(pieces @ y, 1 / pieces.starts.diff().to(_precision(y)))
    x = y.index_select(-2, pieces.columns[pieces.starts[:-1]])
    if not torch.equal(x.index_select(-2, pieces.rows), y.index_select(-2, pieces.columns)):
        raise ValueError(
            "The pieces of a cell differ, and integers have no mean, nor has any group without "
            "division. Convert y with .float(), and leave out the group."
        )
    return x


def _fine_complex(
    X: CellComplex, method: Method, whitney: bool, p: float, double: bool
) -> CellComplex:
    dtype = torch.float64 if double else torch.get_default_dtype()
    if not is_traced():
        return _refinement(X, method, whitney).weighted(X, p, dtype)
    # Which cells are cut depends on values, so every dimension that may have weights gets some.
    cut = () if p == math.inf else (1,) if method == "edge" else range(1, X.dim + 1)
    given = [(k, w.dtype) for k in range(X.dim + 1) if (w := X.weights(k)) is not None]
    dtypes = {**{k: dtype for k in cut if k <= X.dim}, **dict(given)}
    bare = X._reweighted({})
    shape = [empty.shape[0] for empty in _fine_shape(bare, method, whitney)]
    boundaries = [
        DeferredMatrix(("fine_boundary", (bare, method, whitney, k)), (shape[k - 1], n), X.device)
        for k, n in list(enumerate(shape))[1:]
    ]
    weights = {
        k: _fine_weights(X, method, whitney, p, kind == torch.float64, k, shape[k]).to(kind)
        for k, kind in dtypes.items()
    }
    batched = [k for k in range(X.dim + 1) if X.batch(k) is not None]
    batch = {k: _fine_batch(bare, method, whitney, k, shape[k]) for k in batched}
    return CellComplex(
        shape[0], boundaries, weights=weights, batch=batch, num_members=X.num_members
    )


@builder("fine_boundary")
def _fine_boundary(X: CellComplex, method: Method, whitney: bool, k: int) -> SparseMatrix:
    return _refinement(X, method, whitney).fine.incidence(k)


@operator("fine_shape", lambda X, *_: [((UNKNOWN, 0), torch.int64)] * (X.dim + 1))
def _fine_shape(X: CellComplex, method: Method, whitney: bool) -> tuple[Tensor, ...]:
    """For each dimension, an empty tensor with a row for each fine cell."""
    shape = _refinement(X, method, whitney).fine.shape
    return tuple(torch.empty(n, 0, dtype=torch.int64, device=X.device) for n in shape)


@operator("fine_weights", lambda *a: ((a[-1],), torch.float64 if a[-3] else torch.float32))
def _fine_weights(
    X: CellComplex, method: Method, whitney: bool, p: float, double: bool, k: int, _: int
) -> Tensor:
    dtype = torch.float64 if double else torch.float32
    Y = _refinement(X, method, whitney).weighted(X, p, dtype)
    w = Y.weights(k)
    return torch.ones(Y.shape[k], dtype=dtype, device=X.device) if w is None else w.to(dtype)


@operator("fine_batch", lambda *rest: ((rest[-1],), torch.int64))
def _fine_batch(X: CellComplex, method: Method, whitney: bool, k: int, _: int) -> Tensor:
    members = _refinement(X, method, whitney).fine.batch(k)
    assert members is not None
    return members.clone()
