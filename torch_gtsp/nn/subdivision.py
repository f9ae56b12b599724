"""The filter that carries a signal to a finer complex, and back."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor, nn

from torch_gtsp.errors import whole_number
from torch_gtsp.linalg.eager import eager
from torch_gtsp.linalg.sparse import cell_axis, reciprocal, scale_rows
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

    Examples:
        >>> path = CellComplex.from_simplices([(0, 1), (1, 2)])
        >>> y, Y = Subdivision("edge")(torch.tensor([3, 4]), path)
        >>> y, Y.shape
        (tensor([3, 3, 4, 4]), (5, 4))
    """

    def __init__(
        self,
        method: Method = "barycentric",
        k: int = 1,
        *,
        interpolation: Literal["copy", "whitney"] = "copy",
        p: float = 2,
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
        check_exponent(p)
        self.method, self.k = method, whole_number(k, "k", 0)
        self.interpolation, self.p = interpolation, p

    @eager
    def forward(self, x: Tensor, X: CellComplex | Tensor) -> tuple[Tensor, CellComplex]:
        """Refine ``[cells]`` or ``[..., cells, channels]``."""
        k = self.k
        X = as_complex(X, x, k)
        X.check_signal(x, k)
        refinement = self._refinement(X)
        precise = x.dtype in (torch.float64, torch.complex128)
        dtype = torch.float64 if precise else torch.get_default_dtype()
        if self.interpolation == "copy":
            return _gather(x, refinement, k), refinement.weighted(X, self.p, dtype)
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"Whitney interpolation takes real or complex x, but got {x.dtype}.")
        Y = refinement.weighted(X, math.inf, dtype)
        # A weighted gradient is M^-1 times a coboundary, and it is coboundaries that are kept.
        y = refinement.whitney[k] @ scale_rows(x, X.metric(k))
        return scale_rows(y, reciprocal(Y.metric(k))), Y

    @eager
    def pool(self, y: Tensor, X: CellComplex | Tensor) -> Tensor:
        """Take a signal on the finer complex back to the coarse complex ``X``, undoing ``forward``.

        A cell gets the mean of its pieces after ``"copy"``, and their sum after ``"whitney"``.
        """
        if self.k == 0 and isinstance(X, Tensor) and X.layout == torch.strided and y.dim():
            nodes = y.shape[cell_axis(y)] - X.shape[-1]
            X = as_complex(X, y.new_empty(max(nodes, 0), 0), 0)
        refinement = self._refinement(as_complex(X))
        refinement.fine.check_signal(y, self.k, "y")
        pieces = refinement.copy[self.k].T
        if self.interpolation == "whitney":
            return pieces @ y
        if y.is_floating_point() or y.is_complex():
            return scale_rows(pieces @ y, 1 / pieces.starts.diff().double())
        axis = cell_axis(y)
        x = y.index_select(axis, pieces.columns[pieces.starts[:-1]])
        if not torch.equal(x.index_select(axis, pieces.rows), y.index_select(axis, pieces.columns)):
            raise ValueError(
                "The pieces of a cell differ, and integers have no mean. Convert y with .float()."
            )
        return x

    def _refinement(self, X: CellComplex) -> Refinement:
        from torch_gtsp.topology.subdivision import refine  # loads SciPy

        options = self.method, self.interpolation == "whitney"
        return X.cached(("subdivision", *options), lambda: refine(X, *options))

    def extra_repr(self) -> str:
        option = f"p={self.p}" if self.interpolation == "copy" else "interpolation='whitney'"
        return f"{self.method!r}, k={self.k}, {option}"


def _gather(x: Tensor, refinement: Refinement, k: int) -> Tensor:
    """Copy by index, which keeps every dtype and spreads no NaN."""
    copy, axis = refinement.copy[k], cell_axis(x)
    shape = list(x.shape)
    shape[axis] = copy.shape[0]
    return x.new_zeros(shape).index_copy(axis, copy.rows, x.index_select(axis, copy.columns))
