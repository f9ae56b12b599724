"""Pooling a signal onto the graph of a clustering."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_gtsp._dispatch.eager import eager
from torch_gtsp._dispatch.operands import builder
from torch_gtsp._dispatch.operators import UNKNOWN, operator
from torch_gtsp._dispatch.tracing import is_traced, untraced, unwrapped
from torch_gtsp.errors import InputError, InputTypeError, whole_number
from torch_gtsp.groups import Group, as_group
from torch_gtsp.linalg.sparse import DeferredMatrix, SparseMatrix
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.signals import checked_signal
from torch_gtsp.topology.simplices import as_indices, graph_boundary

_Quotient = tuple[CellComplex, tuple[SparseMatrix, SparseMatrix]]


class Coarsen(nn.Module):
    """Merge each cluster of nodes into one node, and return the signal and the graph that result.

    Edges within a cluster go. Those between two clusters become one edge, from the lower number to
    the higher, with their net flow. This is a chain map: the coarse flow's divergence is the sum of
    the fine one's over each cluster. The graph has no faces and no weights, and is a batch if ``X``
    is one. ``X`` keeps it until it is coarsened by other clusters.

    Args:
        k: 1 for a signal on the edges, or 0 for one on the nodes, which is summed.
        signed: ``False`` adds the edges' values whichever way they point, as counts need.
        group: The group to add in. By default the dtype chooses among ``R``, ``C`` and ``Z``.

    Examples:
        >>> square = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])
        >>> y, Y = Coarsen()(torch.tensor([9, 5, 9, 2]), square, torch.tensor([0, 0, 1, 1]))
        >>> y, Y.edge_index.tolist()
        (tensor([3]), [[0], [1]])
    """

    def __init__(
        self, k: int = 1, *, signed: bool = True, group: Group | str | None = None
    ) -> None:
        super().__init__()
        self.k, self.signed = whole_number(k, "k", 0, 1), signed
        self.group = None if group is None else as_group(group)

    def forward(
        self, x: Tensor, X: CellComplex | Tensor, cluster: Tensor
    ) -> tuple[Tensor, CellComplex]:
        """Pool ``[cells]`` or ``[..., cells, channels]``.

        Args:
            x: The signal.
            X: The complex, or a bare ``edge_index``.
            cluster: For each node, its node in the new graph. A number that is skipped becomes an
                isolated node: ``cluster.unique(return_inverse=True)[1]`` skips none.
        """
        if not isinstance(cluster, Tensor) or cluster.dim() != 1:
            came = list(cluster.shape) if isinstance(cluster, Tensor) else type(cluster).__name__
            raise InputTypeError(f"cluster must be a tensor with one number a node, but is {came}.")
        X = as_complex(X, cluster, 0)
        X.check_signal(cluster, 0, "cluster")
        x, X, group = checked_signal(x, X, self.k, self.group)
        Y, maps = (_deferred if is_traced() else _quotient)(X._reweighted({}), cluster)
        return group.combine(maps[self.k] if self.signed else maps[self.k].abs(), x), Y

    def extra_repr(self) -> str:
        group = "" if self.group is None else f", group='{self.group}'"
        return f"k={self.k}, signed={self.signed}{group}"


@eager
def _quotient(X: CellComplex, cluster: Tensor) -> _Quotient:
    """The coarse graph, and the maps onto its nodes and its edges. ``X`` keeps only the last."""
    plain = unwrapped(cluster)
    if plain.dim() != 1:
        raise InputError("vmap can't map over cluster, since the graphs would differ in size.")
    with untraced():
        slot: list[tuple[Tensor, _Quotient]] = X.cached("quotient", list)
        numbers = as_indices(plain, "cluster")
        if not slot or not torch.equal(slot[0][0], numbers):
            numbers = numbers.clone()
            slot[:] = [(numbers, _build(X, numbers))]
        return slot[0][1]


def _build(X: CellComplex, cluster: Tensor) -> _Quotient:
    count = int(cluster.max()) + 1 if len(cluster) else 0
    source, target = cluster[X.edge_index]
    kept = (source != target).nonzero()[:, 0]
    source, target = source[kept], target[kept]
    keys = source.minimum(target) * count + source.maximum(target)
    keys, merged = keys.unique(return_inverse=True)
    ends, nodes = (
        torch.stack([keys // count, keys % count]),
        torch.arange(len(cluster), device=cluster.device),
    )
    maps = (
        SparseMatrix.from_entries(cluster, nodes, torch.ones_like(nodes), (count, len(nodes))),
        SparseMatrix.from_entries(merged, kept, (target - source).sign(), (len(keys), X.num_edges)),
    )
    batch = None
    if (fine := X.batch(0)) is not None:
        # Each cluster's first node tells its member. A skipped number goes with the next cluster.
        members = fine[maps[0].columns[maps[0].starts[:-1]]]
        if (shared := members[cluster] != fine).any():
            raise InputError(
                f"Cluster {int(cluster[shared][0])} has nodes of several graphs of the batch. "
                "Number each graph's clusters on from the last graph's."
            )
        batch = {0: members, 1: members[ends[0]]}
    B = graph_boundary(ends, count, 0)
    return CellComplex(
        count, [B], vertices={1: ends.T}, batch=batch, num_members=X.num_members
    ), maps


def _deferred(X: CellComplex, cluster: Tensor) -> _Quotient:
    """The same in a traced graph, where the sizes are unknown until it runs."""
    nodes, edges = _coarse_cells(X, cluster)
    n, m = nodes.shape[0], edges.shape[1]
    Y = CellComplex(
        n,
        [DeferredMatrix(("coarse_boundary", (X, cluster)), (n, m), X.device)],
        vertices={1: edges[:2].T},
        batch=None if X.batch(0) is None else {0: nodes, 1: edges[2]},
        num_members=X.num_members,
    )
    return Y, (
        DeferredMatrix(("coarse_map", (X, cluster, 0)), (n, X.num_nodes), X.device),
        DeferredMatrix(("coarse_map", (X, cluster, 1)), (m, X.num_edges), X.device),
    )


builder("coarse_boundary")(lambda X, cluster: _quotient(X, cluster)[0].incidence(1))
builder("coarse_map")(lambda X, cluster, k: _quotient(X, cluster)[1][k])


@operator("coarse_cells", lambda *_: [((UNKNOWN,), torch.int64), ((3, UNKNOWN), torch.int64)])
def _coarse_cells(X: CellComplex, cluster: Tensor) -> tuple[Tensor, Tensor]:
    """Each coarse node's member of the batch, and each coarse edge's source, target and member."""
    Y = _quotient(X, cluster)[0]
    ends, members = Y.edge_index, Y.batch(0)
    members = ends.new_zeros(Y.num_nodes) if members is None else members.clone()
    return members, torch.cat([ends, members[ends[:1]]])
