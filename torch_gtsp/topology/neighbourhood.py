"""Sub-complexes round some cells, on which a filter gives what it does on the whole complex."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gtsp._dispatch.operands import Recipe, builder
from torch_gtsp._dispatch.tracing import untraced
from torch_gtsp.linalg.sparse import SparseMatrix, runs
from torch_gtsp.topology.complex import CellComplex
from torch_gtsp.topology.prepared import Prepared
from torch_gtsp.topology.shift import spectral_bound


@builder("bounds")
class InheritedBounds(Prepared):
    """The whole complex's spectral bounds: by dimension, the unsigned and the signed of each cell.

    A sub-complex has lower bounds of its own, which would scale its Laplacian differently.
    """

    follows_weights = False

    def __init__(self, *bounds: Tensor) -> None:
        self.bounds = bounds

    def bound(self, k: int, signed: bool, dtype: torch.dtype) -> Tensor:
        return self.bounds[k].to(dtype)[:, int(signed)]

    def to(self, device: torch.device | str) -> InheritedBounds:
        kept = torch.float32 if torch.device(device).type == "mps" else None  # it has no float64
        return InheritedBounds(*(bounds.to(dtype=kept).to(device) for bounds in self.bounds))

    def _recipe(self) -> Recipe:
        return "bounds", self.bounds


torch.serialization.add_safe_globals([InheritedBounds])


class Neighbourhoods:
    """Cuts sub-complexes out of ``X``, in time that depends on their size and not on its."""

    def __init__(self, X: CellComplex, k: int) -> None:
        weights = {j: w for j in range(X.dim + 1) if (w := X.weights(j)) is not None}
        if any(w.requires_grad for w in weights.values()):
            raise ValueError(
                "The complex's weights need gradients, but a loader takes them as constants. "
                "Give each batch its own: batch.complex.with_weights(k, w[batch.cells])."
            )
        self.k, self.top, X = k, min(k + 1, X.dim), X.to("cpu")
        dimensions = range(self.top + 1)
        with untraced():
            self.bounds = [_bounds(X, j) for j in dimensions]
            self.weights = {j: w.to("cpu", copy=True) for j, w in weights.items() if j <= self.top}
            # A loop's boundary doesn't name its node, so a graph with loops needs their ends.
            loops = (X.incidence(1).T.starts.diff() == 0).any()
            self.ends = X.vertices(1) if loops else None
        # A row of faces[j] lists a j-cell's faces, and one of cofaces[j] the j-cells at a face.
        self.faces = [X.incidence(j).T for j in range(k + 2)]
        self.cofaces = [X.incidence(j) for j in range(k + 2)]
        self.members, self.num_members = [X.batch(j) for j in dimensions], X.num_members

    def around(self, seeds: Tensor, hops: int) -> tuple[CellComplex, list[Tensor]]:
        """The sub-complex, and by dimension the cells that it has. Nearer k-cells come first."""
        k, cells, last, above = self.k, seeds, seeds, seeds[:0]
        for _ in range(hops):
            below, up = _listed(self.faces[k], last), _listed(self.cofaces[k + 1], last)
            near = torch.cat([_listed(self.cofaces[k], below), _listed(self.faces[k + 1], up)])
            last = near[~torch.isin(near, cells)].unique()
            cells, above = torch.cat([cells, last]), torch.cat([above, up])
        indices = [cells, above.unique()][: self.top - k + 1]
        for j in range(k, 0, -1):
            if j == 1 and self.ends is not None:
                indices.insert(0, self.ends[indices[0]].unique())
            else:
                indices.insert(0, _listed(self.faces[j], indices[0]))
        return self._restricted(indices), indices

    def _restricted(self, indices: Sequence[Tensor]) -> CellComplex:
        boundaries = []
        for j in range(1, len(indices)):
            columns, entries = _entries(self.faces[j], indices[j])
            rows = _places(indices[j - 1], self.faces[j].columns[entries])
            rows, order = rows.sort(stable=True)
            parts = rows, columns[order], self.faces[j].values[entries[order]]
            shape = len(indices[j - 1]), len(indices[j])
            boundaries.append(SparseMatrix.from_sorted(*parts, shape))
        vertices = {}
        if self.ends is not None and len(indices) > 1:
            vertices[1] = _places(indices[0], self.ends[indices[1]])
        return CellComplex(
            len(indices[0]),
            boundaries,
            vertices=vertices,
            weights={j: w[indices[j]] for j, w in self.weights.items()},
            batch={j: m[indices[j]] for j, m in enumerate(self.members) if m is not None},
            num_members=self.num_members,
            prepared=InheritedBounds(*(b[i] for b, i in zip(self.bounds, indices, strict=True))),
        )


def _bounds(X: CellComplex, k: int) -> Tensor:
    def build() -> Tensor:
        bounds = torch.stack([spectral_bound(X, k, s, torch.float64) for s in (False, True)], 1)
        # With no weights they are whole numbers, so a float32 pass needn't meet float64.
        return bounds.float() if torch.equal(bounds.float().double(), bounds) else bounds

    return X.cached(("bounds", k), build, weights=(k - 1, k, k + 1))


def _entries(matrix: SparseMatrix, rows: Tensor) -> tuple[Tensor, Tensor]:
    """For each entry in these rows, the place of its row among them, and its own number."""
    starts = matrix.starts[rows]
    return runs(starts, matrix.starts[rows + 1] - starts)


def _listed(matrix: SparseMatrix, rows: Tensor) -> Tensor:
    """The columns that have an entry in any of these rows, in order."""
    columns: Tensor = matrix.columns[_entries(matrix, rows)[1]].unique()
    return columns


def _places(cells: Tensor, wanted: Tensor) -> Tensor:
    """Where in ``cells`` each of ``wanted`` is."""
    ordered, order = cells.sort()
    return order[torch.searchsorted(ordered, wanted)]
