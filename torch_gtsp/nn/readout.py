"""From signals on cells to one vector for each graph."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_gtsp._dispatch.operands import builder
from torch_gtsp._dispatch.tracing import is_traced
from torch_gtsp.errors import InputError
from torch_gtsp.linalg.sparse import DeferredMatrix, SparseMatrix
from torch_gtsp.nn._aggregate import Reduce, aggregate, checked_reduce, row_sizes
from torch_gtsp.nn._ranks import check_floats, check_list, on_rank
from torch_gtsp.topology.complex import CellComplex, as_complex


class Readout(nn.Module):
    r"""Pool each rank over each member of a batch, and put the ranks' channels side by side.

    Signed, a value above rank 0 counts by its size, and by whether it runs with or against the
    rank below:

    $$|x_k| + x_k \tanh(B_k^\top x_{k-1})$$

    Flipping a cell negates both factors of the product, and so changes nothing. Reversing a flow
    negates only one. For the edges, $x_0$ is first raised by the flow through each node, over its
    degree plus one, so that nodes with no features are of use too. Channel $c$ meets channel $c$ of
    the rank below, whose channels repeat if they are fewer.

    Args:
        reduce: ``"sum"``, ``"mean"`` or ``"max"``. A member with no cell in a rank gets zeros.
        signed: Whether the signals above rank 0 change sign with their cells, as flows do.

    Examples:
        >>> path = CellComplex.from_simplices([(0, 1), (1, 2)])
        >>> height, flow = torch.tensor([0.0, 9.0, 18.0]), torch.tensor([1.0, 1.0])
        >>> Readout()([height, flow], path)
        tensor([[27.,  2.]])
        >>> [round(float(Readout(signed=True)([height, x], path)[0, 1])) for x in (flow, -flow)]
        [4, 0]
    """

    def __init__(self, reduce: Reduce = "sum", signed: bool = False) -> None:
        super().__init__()
        self.reduce, self.signed = checked_reduce(reduce), signed

    def forward(self, xs: Sequence[Tensor | None], X: CellComplex | Tensor) -> Tensor:
        """``[..., graphs, channels]``. A complex that is no batch is one graph.

        Args:
            xs: From the nodes up, ``[cells]``, ``[..., cells, channels]``, or ``None`` for a rank
                to leave out. The leading axes broadcast.
            X: The complex, or a bare ``edge_index``.
        """
        check_list(xs)
        X = as_complex(X, xs[0], 0)
        ranks = {k: on_rank(x, X, k, f"xs[{k}]") for k, x in enumerate(xs) if x is not None}
        if not ranks:
            raise InputError("xs must have a tensor for some rank, but all are None.")
        pooled = []
        for k, x in ranks.items():
            if self.signed and k > 0:
                check_floats(x, f"xs[{k}]")
                x = _unsigned(x, ranks.get(k - 1), X, k)
            pooled.append(aggregate(_membership(X, k), x, self.reduce))
        if any(y.dim() > 2 for y in pooled):
            leading = torch.broadcast_shapes(*(y.shape[:-1] for y in pooled))
            pooled = [y.expand(*leading, -1) for y in pooled]
        return torch.cat(pooled, -1)

    def extra_repr(self) -> str:
        return f"reduce={self.reduce!r}, signed={self.signed}"


def _unsigned(x: Tensor, below: Tensor | None, X: CellComplex, k: int) -> Tensor:
    """What a signed signal counts for, in a form that no flip changes."""
    B = X.incidence(k)
    size, reference = x.abs(), None
    if k == 1:
        # The larger of a node's inflow and outflow. A plain mean would be constant for unit flows.
        through = (B.multiply(x).abs() + B.abs().multiply(size)) / 2
        reference = (through / (1 + row_sizes(B, x))).to(x.dtype)
    if below is not None and below.shape[-1] > 0:
        channels = torch.arange(x.shape[-1], device=x.device) % below.shape[-1]
        below = below.index_select(-1, channels).to(x.dtype)
        reference = below if reference is None else below + reference
    return size if reference is None else size + x * B.T.multiply(reference).tanh()


def _membership(X: CellComplex, k: int) -> SparseMatrix:
    """The matrix with a row for each member of a batch, and a one for each of its k-cells."""
    shape = X.num_members, X.num_cells(k)
    if is_traced():
        return DeferredMatrix(("membership", (X._reweighted({}), k)), shape, X.device)

    def build() -> SparseMatrix:
        batch = X.batch(k)
        if batch is None:
            batch = torch.zeros(shape[1], dtype=torch.long, device=X.device)
        members, cells = batch.sort(stable=True)
        return SparseMatrix.from_sorted(members, cells, torch.ones_like(cells), shape)

    return X.cached(("membership", k), build)


builder("membership")(_membership)
