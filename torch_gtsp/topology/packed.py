"""A complex and its filters' set-up in two tensors, which concatenate into those of a batch.

The *table* has a row for each dimension of each member: k, the number of k-cells, the number of
rows that it takes in the entries, and whether it has weights. The *entries* hold the row, column
and value for ``B_2``, ``B_3`` and so on, numbered within the member. ``B_1`` is ``edge_index``.

A member ends with the row -1, the number of entries in its ``L_1`` or -1, its rows in the entries,
and its loops. Release 0.1.0 wrote no such row. Those entries hold three sections of 32-bit numbers:

    for each edge            its source, its target, and the length of its row of L_1
    for each entry of L_1    the step from the column before, and the bits of its float32 value
    for each cell            how far before it the first cell of its component is

Each further attribute would cost PyG's collation more than picking these sections out does.
"""

from __future__ import annotations

from itertools import accumulate
from operator import sub

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_gtsp._dispatch.operands import Recipe, builder
from torch_gtsp._dispatch.tracing import build_untraced
from torch_gtsp.linalg.sparse import DeferredMatrix, SparseMatrix
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.connectivity import components
from torch_gtsp.topology.prepared import Prepared
from torch_gtsp.topology.shift import laplacian_shift
from torch_gtsp.topology.simplices import graph_boundary

_PER_ROW = 6  # 32-bit numbers in a row of the entries
_LAPLACIAN_EDGES = 10_000  # in a larger graph, set-up is a small part of the work
_REBUILT = WeakIdKeyDictionary()


def pack(X: CellComplex, edge_index: Tensor) -> tuple[Tensor, Tensor]:
    """The table and the entries of one complex, whose edges have these ends."""
    table, entries = [], [edge_index.new_zeros(0, 3)]
    for k in range(max(X.dim, 1) + 1):
        if k >= 2:
            B = X.incidence(k)
            values = B.values * _directions(edge_index)[B.rows] if k == 2 else B.values
            entries.append(torch.stack([B.rows, B.columns, values], 1))
        table.append([k, X.num_cells(k), len(entries[-1]), X.weights(k) is not None])
    # The set-up is no use to X itself, so it is made on a copy with a cache of its own.
    bare = CellComplex(X.shape[0], [X.incidence(k).to("cpu") for k in range(1, len(table))])
    L, ends = _edge_laplacian(bare), edge_index.cpu()
    lengths = torch.zeros_like(ends[0]) if L is None else L.starts.diff()
    sections = [torch.cat([ends, lengths[None]]).T.flatten().int()]
    if L is not None:
        steps = L.columns.diff(prepend=torch.tensor([-1])).int()
        sections.append(torch.stack([steps, L.values.float().view(torch.int32)], 1).flatten())
    sections += [(torch.arange(n) - components(bare, k)).int() for k, n in enumerate(bare.shape)]
    numbers = torch.cat(sections)
    numbers = torch.cat([numbers, numbers.new_zeros(-len(numbers) % _PER_ROW)])
    entries.append(numbers.view(torch.int64).view(-1, 3).to(X.device))
    loops = int((ends[0] == ends[1]).sum())
    table.append([-1, -1 if L is None else len(L.values), len(entries[-1]), loops])
    return torch.tensor(table, device=X.device), torch.cat(entries)


def _edge_laplacian(X: CellComplex) -> SparseMatrix | None:
    """``L_1`` over its bound, if it is small, and has its whole diagonal."""
    if X.shape[1] > _LAPLACIAN_EDGES:
        return None
    L, *more = laplacian_shift(X, 1, "both", True, (0.0, 1.0)).assemble(True).factors
    # With the diagonal, a member's steps add up to its edges, and so lead on to the next member.
    return None if more or int((L.rows == L.columns).sum()) < X.shape[1] else L


class Packed(Prepared):
    """The disjoint union of packed complexes, whose parts are read when they are asked for.

    Args:
        flipped: Whether some edges point the other way than when they were packed.

    Attributes:
        counts: By dimension, each member's number of cells.
        is_set_up: Whether every member has its set-up.
    """

    def __init__(
        self, table: Tensor, entries: Tensor, edge_index: Tensor, flipped: bool = False
    ) -> None:
        self.table, self.entries, self.edge_index = table, entries.contiguous(), edge_index
        self.flipped = flipped
        ks, self._sizes, rows, self._notes = table.T.tolist()
        self._starts = [0, *accumulate(rows)]
        # By k, each member's row of the table. One with no such row gets an empty one.
        firsts = [i for i, k in enumerate(ks) if k == 0]
        self._rows = {k: [len(ks)] * len(firsts) for k in range(-2, max(ks) + 1)}
        member = -1
        for i, k in enumerate(ks):
            member += k == 0
            self._rows[k][member] = i
        self._sizes.append(0)
        self._notes.append(0)
        self._starts.append(self._starts[-1])
        self.counts = [[self._sizes[i] for i in self._rows[k]] for k in range(max(ks) + 1)]
        self.shape = [sum(counts) for counts in self.counts]
        self.is_set_up = len(ks) not in self._rows[-1]
        self._counts = torch.tensor(self.counts, device=table.device)
        self._boundaries: dict[int, SparseMatrix] = {}
        if self.is_set_up:
            self._sections = self._split()
            self._edges = torch.cat(self._sections[1::3]).view(-1, 3).T

    def _split(self) -> tuple[Tensor, ...]:
        """What comes before the first edges, then each member's edges, ``L_1``, and the rest."""
        numbers, cuts = self.entries.view(-1).view(torch.int32), [0]
        for i, edges in zip(self._rows[-1], self.counts[1], strict=True):
            start = _PER_ROW * self._starts[i]
            cuts += start, start + 3 * edges, start + 3 * edges + 2 * max(self._sizes[i], 0)
        return numbers.split_with_sizes(list(map(sub, [*cuts[1:], len(numbers)], cuts)))

    def weighted(self, k: int) -> list[int]:
        """Whether each member has weights on its k-cells."""
        return [self._notes[i] for i in self._rows[k]]

    def batch(self, k: int) -> Tensor:
        """The member of each k-cell."""
        return torch.repeat_interleave(self._counts[k], output_size=self.shape[k])

    def _offsets(self, k: int, members: Tensor) -> Tensor:
        """How many k-cells come before each of these members."""
        counts = self._counts[k]
        return counts.cumsum(0).sub_(counts).index_select(0, members)

    def packed_edges(self, members: Tensor) -> Tensor:
        """``edge_index`` as it was when packed, given the member of each edge."""
        return self._edges[:2].contiguous() + self._offsets(0, members)

    def boundaries(self) -> list[SparseMatrix]:
        """``B_1``, ``B_2`` and so on, none of which is built until it is used."""
        shapes = zip(self.shape, self.shape[1:], strict=False)
        return [
            DeferredMatrix(("packed_boundary", (self, k)), shape, self.table.device)
            for k, shape in enumerate(shapes, 1)
        ]

    def boundary(self, k: int) -> SparseMatrix:
        if k not in self._boundaries:
            self._boundaries[k] = build_untraced(lambda: self._boundary(k))
        return self._boundaries[k]

    def _boundary(self, k: int) -> SparseMatrix:
        if k == 1:
            loops = sum(self._notes[i] for i in self._rows[-1]) if self.is_set_up else None
            return graph_boundary(self.edge_index, self.shape[0], loops)
        blocks = [self.entries[self._starts[i] : self._starts[i + 1]] for i in self._rows[k]]
        rows, columns, values = torch.cat(blocks).T
        sizes = rows.new_tensor([len(block) for block in blocks])
        members = torch.repeat_interleave(sizes, output_size=len(rows))
        rows, columns = rows + self._offsets(k - 1, members), columns + self._offsets(k, members)
        signs = _directions(self.edge_index).index_select(0, rows) if k == 2 else 1
        shape = self.shape[k - 1], self.shape[k]
        return SparseMatrix.from_sorted(rows, columns, signs * values, shape)

    def components(self, k: int) -> Tensor | None:
        if not self.is_set_up:
            return None
        members = zip(self._sections[3::3], *self.counts, strict=True)
        gaps = torch.cat([rest[sum(cells[:k]) : sum(cells[: k + 1])] for rest, *cells in members])
        return torch.arange(len(gaps), device=gaps.device) - gaps

    def edge_laplacian(self) -> SparseMatrix | None:
        if not self.is_set_up or self.flipped or min(self._sizes) < 0:
            return None
        steps, bits = torch.cat(self._sections[2::3]).view(-1, 2).unbind(1)
        columns = steps.cumsum(0, dtype=torch.int32).sub_(1)
        starts = torch.cat([steps.new_zeros(1), self._edges[2]]).cumsum_(0)
        values = bits.clone(memory_format=torch.contiguous_format).view(torch.float32)
        return SparseMatrix(starts, columns, values, (self.shape[1], self.shape[1]))

    def without_set_up(self, nodes: list[int]) -> Packed:
        """The same edges and faces, with these numbers of nodes if there is one for each member."""
        table = self.table.clone()
        if len(nodes) == len(self.counts[0]):
            table[self._rows[0], 1] = table.new_tensor(nodes)
        table[table[:, 0] < 0, 0] = -2  # its rows are skipped, and not read
        return Packed(table, self.entries, self.edge_index)

    def to(self, device: torch.device | str) -> Packed:
        table, entries = self.table.to(device), self.entries.to(device)
        return Packed(table, entries, self.edge_index.to(device), self.flipped)

    def _recipe(self) -> Recipe:
        return "packed", (self.table, self.entries, self.edge_index, self.flipped)


@builder("packed")
def _rebuilt(table: Tensor, entries: Tensor, edge_index: Tensor, flipped: bool) -> Packed:
    """One object for as long as ``edge_index`` lives, which is a copy made for one complex."""
    if edge_index not in _REBUILT:
        _REBUILT[edge_index] = Packed(table, entries, edge_index.detach(), flipped)
    packed: Packed = _REBUILT[edge_index]
    return packed


builder("packed_boundary")(lambda packed, k: packed.boundary(k))


def _directions(edge_index: Tensor) -> Tensor:
    """-1 for edges that point to a lower node. Packed faces take every edge to point upwards."""
    return torch.where(edge_index[0] > edge_index[1], -1, 1)
