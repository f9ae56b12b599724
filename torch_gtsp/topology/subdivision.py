"""Subdividing a complex, by replacing cells with cones from a new vertex over their boundaries.

Edge splitting does that to every edge, stellar subdivision to the cells that bound no other, and
barycentric subdivision to all cells, lowest dimension first. Only boundary matrices are used, so
cells need not be simplices. Here the matrices are SciPy's, with one row for each cell's faces.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix, scale_rows
from torch_gtsp.topology.complex import CellComplex, cell_name
from torch_gtsp.topology.convert import edge_ends
from torch_gtsp.topology.limits import check_entries

Method = Literal["barycentric", "stellar", "edge"]
_Array = np.ndarray[Any, Any]


@dataclass(frozen=True)
class Refinement:
    """A fine complex with no weights, and how it lies in the coarse one. Lists go by dimension.

    Attributes:
        fine: Pieces of coarse cells come first, in their order and with their orientation.
        copy: ``[fine cells, coarse cells]``, with a one where the first is a piece of the second.
        whitney: The integrals of the coarse Whitney forms over the fine cells, if asked for.
            They stay on the CPU.
        closures: For each coarse cell of any dimension, the coarse k-cells in its closure.
        carriers: For each fine cell, the row of ``closures`` of the coarse cell it lies inside.
    """

    fine: CellComplex
    copy: list[SparseMatrix]
    whitney: list[SparseMatrix]
    closures: list[SparseMatrix]
    carriers: list[Tensor]

    def weighted(self, X: CellComplex, p: float, dtype: torch.dtype) -> CellComplex:
        """The fine complex with the weights of ``X``, shared out so as to keep the p-norm.

        A new cell inside a larger one takes the mean weight of that cell's faces of its dimension.
        """
        weights = {}
        for k in range(len(self.copy)):
            w = X.weights(k)
            shares = self._shares(k, p, dtype if w is None else w.dtype)
            if w is not None:
                counts = self.closures[k].starts.diff()
                means = torch.where(counts > 0, (self.closures[k] @ w) / counts.clamp_min(1), 1)
                weights[k] = scale_rows(means.index_select(0, self.carriers[k]), shares)
            elif shares is not None:
                weights[k] = shares.clone()
        return self.fine._reweighted(weights)

    def _shares(self, k: int, p: float, dtype: torch.dtype) -> Tensor | None:
        """Each fine k-cell's share of its coarse cell's weight, or ``None`` if all are one."""

        def build() -> Tensor | None:
            copy = self.copy[k]
            shares = (copy @ copy.T.starts.diff()).clamp_min(1).cpu().double() ** (-1 / p)
            return shares.to(dtype).to(copy.device) if (shares != 1).any() else None

        return self.fine.cached(("shares", k, p, dtype), build)

    def interpolator(self, k: int, dtype: torch.dtype) -> SparseMatrix:
        """``whitney[k]`` on the complex's device, which may have no float64."""
        matrix = self.whitney[k]
        return self.fine.cached(
            ("whitney", k, dtype),
            lambda: matrix.with_values(matrix.values.to(dtype)).to(self.fine.device),
        )


def refine(X: CellComplex, method: Method, whitney: bool) -> Refinement:
    """Subdivide ``X``. A batch gives the batch of its members' subdivisions."""
    _check_size(X, method)
    mesh = _Mesh(X, whitney)
    for k in range(1, min(X.dim, 1) + 1 if method == "edge" else X.dim + 1):
        chosen = np.arange(X.shape[k])
        if method == "stellar":
            chosen = np.flatnonzero(X.incidence(k + 1).starts.diff().cpu().numpy() == 0)
        if k == 1:
            mesh.split_edges(chosen)
        elif len(chosen := mesh.balls_among(k, chosen)):
            mesh.star(k, chosen)
    return mesh.finish()


def _check_size(X: CellComplex, method: Method) -> None:
    """Count the pieces of the highest cells first: each has a boundary entry for each corner."""
    pieces = torch.ones(X.shape[0], dtype=torch.float64)
    entries = count = 0
    for k in range(1, (min(X.dim, 1) if method == "edge" else X.dim) + 1):
        below = pieces if method == "barycentric" else torch.ones_like(pieces)
        pieces = X.incidence(k).to("cpu").abs().T @ below
        count, entries = count + int(pieces.sum()), entries + (k + 1) * int(pieces.sum())
    check_entries(entries, count, "cells in the subdivision", "Subdivide less often")


class _Closures:
    """The closures of some k-cells side by side, as one complex of pairs (cell, face of it)."""

    def __init__(self, faces: list[Any], k: int, chosen: _Array) -> None:
        self.pairs = [_select(chosen, faces[k].shape[0])]
        for j in range(k, 0, -1):
            self.pairs.insert(0, _pattern(self.pairs[0] @ abs(faces[j])))
        self.owners = [_rows(pairs) for pairs in self.pairs]
        self.cells = [pairs.indices for pairs in self.pairs]
        self.faces = [_select(self.owners[0], len(chosen))] + [
            self.localize(faces[j][self.cells[j]], self.owners[j], j - 1) for j in range(1, k + 1)
        ]

    def localize(self, matrix: Any, owners: _Array, j: int) -> Any:
        """Renumber columns from j-cells to pairs, given the cell that owns each row."""
        width = self.pairs[j].shape[1]
        keys = self.owners[j] * width + self.cells[j]
        columns = np.searchsorted(keys, owners[_rows(matrix)] * width + matrix.indices)
        return sparse.csr_array((matrix.data, columns, matrix.indptr), (len(owners), len(keys)))

    def counts(self, j: int) -> _Array:
        return np.bincount(self.owners[j], minlength=self.pairs[j].shape[0])


class _Mesh:
    """A subdivision under way."""

    def __init__(self, X: CellComplex, whitney: bool) -> None:
        self.X = X
        self.coarse = [X.incidence(k).T.to_scipy() for k in range(X.dim + 1)]
        self.faces = list(self.coarse)
        self.ends = edge_ends(X).cpu().numpy()
        self.offsets = np.cumsum([0, *X.shape])
        self.carriers = [self.offsets[k] + np.arange(n) for k, n in enumerate(X.shape)]
        self.whitney = [sparse.eye_array(n, format="csr") for n in X.shape] if whitney else []

    def split_edges(self, chosen: _Array) -> None:
        """Put a node in the middle of edges. Unlike a cone, this works on loops too."""
        nodes, edges = self.X.shape[:2]
        kept, middles = np.setdiff1d(np.arange(edges), chosen), nodes + np.arange(len(chosen))
        sources = np.r_[self.ends[0, kept], self.ends[0, chosen], middles]
        targets = np.r_[self.ends[1, kept], middles, self.ends[1, chosen]]
        nodes += len(chosen)
        self.faces[1] = _select(targets, nodes) - _select(sources, nodes)
        self.carriers[0] = np.r_[self.carriers[0], self.carriers[1][chosen]]
        self._cut(1, np.r_[kept, chosen, chosen])
        if self.whitney:
            left, right = (self.whitney[0][ends[chosen]] for ends in self.ends)
            halves = self.whitney[1][chosen] / 2
            self.whitney[0] = sparse.vstack([self.whitney[0], (left + right) / 2], "csr")
            self.whitney[1] = sparse.vstack([self.whitney[1][kept], halves, halves], "csr")

    def balls_among(self, k: int, chosen: _Array) -> _Array:
        """Those cells whose boundary looks like a sphere. A cone would change any other's shape."""
        near = _Closures(self.faces, k, chosen)
        euler = sum((-1) ** j * near.counts(j) for j in range(k + 1))
        links = abs(near.faces[1])
        labels = connected_components(links.T @ links, directed=False)[1]
        parts = np.bincount(near.owners[0][np.unique(labels, True)[1]], minlength=len(chosen))
        once = abs(self.faces[k][chosen]).sum(axis=1) == near.counts(k - 1)
        good = (euler == 1) & (parts == 1) & once
        if not good.all():
            warnings.warn(
                f"{(~good).sum()} of the {cell_name(k)} stay whole. They are glued to themselves, "
                "and the boundary matrices don't say how.",
                stacklevel=2,
            )
        return chosen[np.flatnonzero(good)]

    def star(self, k: int, chosen: _Array) -> None:
        """Replace k-cells with cones. The cone over a face f has the boundary f - cone(B f)."""
        near, owners = _Closures(self.faces, k, chosen), self.carriers[k][chosen]
        kept = np.setdiff1d(np.arange(len(self.carriers[k])), chosen)
        signs = sparse.diags_array(near.faces[k].sum(axis=0), dtype=np.int64)
        for j in range(1, k + 1):
            old = self.faces[j] if j < k else self.faces[j][kept]
            cones = [_select(near.cells[j - 1], old.shape[1]), -near.faces[j - 1]]
            cones = cones if j < k else [signs @ block for block in cones]
            self.faces[j] = sparse.block_array([[old, None], cones], format="csr")
        for j, cells in enumerate([np.arange(len(chosen)), *near.owners[: k - 1]]):
            self.carriers[j] = np.r_[self.carriers[j], owners[cells]]
        self._cut(k, np.r_[kept, chosen[near.owners[k - 1]]])
        if self.whitney:
            added = self._whitney_cones(near, k, chosen)
            self.whitney[k], added[k] = self.whitney[k][kept], signs @ added[k]
            for j, rows in enumerate(added):
                self.whitney[j] = sparse.vstack([self.whitney[j], rows], "csr")

    def _whitney_cones(self, near: _Closures, k: int, chosen: _Array) -> list[Any]:
        """A barycentre is a mean of vertices, so its cones are the means of theirs."""
        coarse = _Closures(self.coarse, k, chosen)
        if (coarse.counts(0) != k + 1).any() or (coarse.counts(k - 1) != k + 1).any():
            raise ValueError(
                f"Whitney forms live on simplices, but some {cell_name(k)} have other shapes. "
                "Use interpolation='copy' or method='edge'."
            )
        added = [coarse.pairs[0] / (k + 1)]
        for j in range(k):
            bases = coarse.localize(self.whitney[j][near.cells[j]], near.owners[j], j)
            cones = bases @ coarse.faces[j + 1].T / (k + 1)
            added.append(cones @ _select(coarse.cells[j + 1], self.X.shape[j + 1]))
        return added

    def _cut(self, k: int, origins: _Array) -> None:
        """Record which old k-cell each new one is a piece of."""
        self.carriers[k] = self.carriers[k][origins]
        if k < self.X.dim:
            self.faces[k + 1] = self.faces[k + 1][:, origins]

    def finish(self) -> Refinement:
        X, dimensions = self.X, range(self.X.dim + 1)
        members = [X.batch(k) for k in dimensions]
        member = np.zeros(self.offsets[-1], np.int64)
        if members[0] is not None:
            member = np.concatenate([m.cpu().numpy() for m in members if m is not None])
        orders = [np.lexsort((carriers, member[carriers])) for carriers in self.carriers]
        carriers = [self.carriers[k][orders[k]] for k in dimensions]

        def matrix(given: Any) -> SparseMatrix:
            return SparseMatrix.from_scipy(given, X.device)

        def tensor(given: _Array) -> Tensor:
            return torch.as_tensor(given, device=X.device)

        fine = CellComplex(
            len(carriers[0]),
            [matrix(self.faces[k][orders[k]][:, orders[k - 1]].T) for k in dimensions[1:]],
            batch={k: tensor(member[carriers[k]]) for k in dimensions if members[k] is not None},
            num_members=X.num_members,
        )
        inside = [_select(carriers[k], self.offsets[-1]) for k in dimensions]
        return Refinement(
            fine,
            [matrix(inside[k][:, self.offsets[k] : self.offsets[k + 1]]) for k in dimensions],
            [SparseMatrix.from_scipy(rows[orders[k]]) for k, rows in enumerate(self.whitney)],
            [matrix(self._closures(k)) for k in dimensions],
            [tensor(carriers[k] - self.offsets[k]) for k in dimensions],
        )

    def _closures(self, k: int) -> Any:
        blocks = [_select(np.arange(self.X.shape[k]), self.X.shape[k])]
        for faces in self.coarse[k + 1 :]:
            blocks.append(_pattern(abs(faces) @ blocks[-1]))
        return sparse.vstack(blocks, "csr")


def _select(columns: _Array, width: int) -> Any:
    """The matrix whose row i has a one in ``columns[i]``."""
    count = len(columns)
    parts = np.ones(count, np.int64), columns, np.arange(count + 1)
    return sparse.csr_array(parts, shape=(count, width), copy=True)


def _pattern(matrix: Any) -> Any:
    """Ones in place of positive entries, with sorted columns."""
    return matrix.sign().sorted_indices()


def _rows(matrix: Any) -> _Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
