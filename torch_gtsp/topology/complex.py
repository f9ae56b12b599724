"""The cell complex: boundaries, weights, and what is cached about them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_gtsp._dispatch.eager import eager
from torch_gtsp._dispatch.operands import Recipe, builder
from torch_gtsp._dispatch.operators import UNKNOWN, checked, operator
from torch_gtsp._dispatch.tracing import (
    UNTRACEABLE,
    build_untraced,
    is_jit_traced,
    is_traced,
    untraced,
    unwrapped,
    values_are_hidden,
)
from torch_gtsp.linalg.formats import Format, as_format, is_sparse
from torch_gtsp.linalg.sparse import (
    DeferredMatrix,
    SparseMatrix,
    cell_axis,
    real_dtype,
    reciprocal,
    scale_rows,
)
from torch_gtsp.topology import simplices as _simplices
from torch_gtsp.topology.laplacian import adjacent_pairs, laplacian_entries
from torch_gtsp.topology.prepared import Prepared

_T = TypeVar("_T")
_GRAPHS = WeakIdKeyDictionary()


class CellComplex:
    """A chain of integer boundary matrices with ``B_k B_{k+1} = 0``, and positive cell weights.

    Build one with ``from_simplices``, ``from_edge_index`` or ``from_boundaries``,
    which check their input. A complex never changes: ``with_weights`` and ``to`` make new ones.

    Attributes:
        shape: The number of cells in each dimension.
        num_members: How many complexes this one is a batch of.
        prepared: The filters' set-up, if a loader made it ahead.

    Examples:
        >>> X = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
        >>> X.shape
        (4, 5, 1)
        >>> X.boundary(2).to_dense().flatten().tolist()
        [1.0, -1.0, 1.0, 0.0, 0.0]
    """

    prepared: Prepared | None = None

    def __init__(
        self,
        num_nodes: int,
        boundaries: Sequence[SparseMatrix],
        *,
        vertices: Mapping[int, Tensor] | None = None,
        weights: Mapping[int, Tensor] | None = None,
        batch: Mapping[int, Tensor] | None = None,
        num_members: int = 1,
        prepared: Prepared | None = None,
    ) -> None:
        """Assemble a complex from parts that are known to fit. Each mapping is by dimension."""
        self.shape = (num_nodes, *(matrix.shape[1] for matrix in boundaries))
        self._boundaries = tuple(boundaries)
        self._vertices = dict(vertices or {})
        self._weights = dict(weights or {})
        self._batch = dict(batch or {})
        self.num_members, self.prepared = num_members, prepared
        self._cache: dict[Hashable, Any] = {}

    @classmethod
    def from_simplices(
        cls, simplices: Iterable[Iterable[int]] | Tensor, num_nodes: int | None = None
    ) -> CellComplex:
        """The simplices and all their faces, in lexicographic order, oriented low to high vertex.

        Vertex ``i`` is node ``i``, so a number that no simplex uses is an isolated node.
        """
        with torch.inference_mode(False):
            grouped = _simplices.group_by_dimension(simplices)
            num_nodes = _count_nodes(grouped.values(), num_nodes)
            cells, boundaries = _simplices.close_under_faces(grouped, num_nodes)
        return cls(num_nodes, boundaries, vertices=dict(enumerate(cells)))

    @classmethod
    def from_edge_index(
        cls, edge_index: Any, num_nodes: int | None = None, fill_triangles: bool = False
    ) -> CellComplex:
        """The graph whose edge ``i`` is column ``i``. Loops, parallel and opposite edges stay.

        A sparse adjacency matrix gives an edge from row to column for each entry. With
        ``fill_triangles``, every three joined nodes bound one face, oriented low to high vertex.
        Where several edges join two of them, the face is attached to the first.
        """
        if is_jit_traced():
            raise RuntimeError(UNTRACEABLE)
        with torch.inference_mode(False):
            if is_sparse(edge_index):
                edge_index, size = _adjacency_edges(edge_index)
                num_nodes = size if num_nodes is None else num_nodes
            edges = _simplices.as_indices(edge_index, "edge_index").clone()
            if edges.dim() != 2 or len(edges) != 2:
                raise ValueError(f"edge_index must be [2, edges], but is {list(edges.shape)}.")
            num_nodes = _count_nodes([edges], num_nodes)
            vertices, boundaries = {1: edges.T}, [_simplices.graph_boundary(edges, num_nodes)]
            if fill_triangles:
                vertices[2], faces = _simplices.triangle_boundary(edges, num_nodes)
                boundaries.append(faces)
        return cls(num_nodes, boundaries, vertices=vertices)

    @classmethod
    def from_boundaries(cls, boundaries: Sequence[Any]) -> CellComplex:
        """The complex with ``B_1, B_2, ...``, each dense or sparse, with whole-number entries."""
        if len(boundaries) == 0:
            raise ValueError("Expected at least the boundary B1, but the list is empty.")
        matrices = [_integer_matrix(matrix, k) for k, matrix in enumerate(boundaries, 1)]
        for k in range(1, len(matrices)):
            _check_chain(matrices[k - 1], matrices[k], k)
        return cls(matrices[0].shape[0], matrices)

    @property
    def dim(self) -> int:
        return len(self.shape) - 1

    @property
    def num_nodes(self) -> int:
        return self.shape[0]

    @property
    def num_edges(self) -> int:
        return self.num_cells(1)

    @property
    def device(self) -> torch.device:
        if self._boundaries:
            return self._boundaries[0].device
        return self._vertices[0].device if self._vertices else torch.device("cpu")

    @property
    def edge_index(self) -> Tensor:
        """The source and the target of each edge, ``[2, edges]``."""
        ends = self.vertices(1) if self.dim else torch.zeros(0, 2, device=self.device).long()
        if ends is None:
            raise ValueError("B1 doesn't give every edge one source and one other target.")
        return ends.T.contiguous()

    def num_cells(self, k: int) -> int:
        """The number of k-cells, which is zero outside the complex's dimensions."""
        return self.shape[k] if 0 <= k <= self.dim else 0

    def vertices(self, k: int) -> Tensor | None:
        """The vertices of each k-cell in its orientation, or ``None`` if some are no simplices."""
        if k in self._vertices or not 0 <= k <= self.dim:
            return self._vertices.get(k)
        if k == 0:
            return torch.arange(self.shape[0], device=self.device)[:, None]
        faces = self.vertices(k - 1)
        if faces is None:
            return None
        return self.cached(("vertices", k), lambda: _simplices.span(self.incidence(k), faces))

    def polygons(self) -> list[list[int]]:
        """The nodes round each face, from its lowest node on, in the direction of its boundary.

        Examples:
            >>> CellComplex.from_simplices([(0, 1, 2), (1, 2, 3)]).polygons()
            [[0, 1, 2], [1, 2, 3]]
        """
        return _simplices.polygons_of(self.incidence(2), self.edge_index)

    def weights(self, k: int) -> Tensor | None:
        """The weight of each k-cell, or ``None`` if all are one."""
        return self._weights.get(k)

    def metric(self, k: int, dtype: torch.dtype = torch.float64) -> Tensor | None:
        """The diagonal of ``M_k``, the squared weights, or ``None`` if all are one."""
        return self._weights[k].to(dtype).square() if k in self._weights else None

    def batch(self, k: int) -> Tensor | None:
        """The member that each k-cell belongs to, if this complex is a batch."""
        return self._batch.get(k)

    def incidence(self, k: int) -> SparseMatrix:
        """``B_k`` as an operator: ``X.incidence(k) @ x`` is the boundary of a signal."""
        if 1 <= k <= self.dim:
            return self._boundaries[k - 1]
        shape = self.num_cells(k - 1), self.num_cells(k)
        if is_traced():
            return DeferredMatrix(("incidence", (self._reweighted({}), k)), shape, self.device)

        def zero() -> SparseMatrix:
            none = torch.zeros(0, dtype=torch.long, device=self.device)
            return SparseMatrix.from_entries(none, none, none, shape)

        return self.cached(("incidence", k), zero)

    def adjacency(self, k: int, direction: Literal["up", "down"]) -> tuple[Tensor, Tensor, Tensor]:
        """The pairs of k-cells that share a (k+1)-cell (``"up"``) or a (k-1)-cell (``"down"``).

        The d cells that share one cell make d (d - 1) pairs, so hubs are costly.

        Returns:
            index: ``[2, pairs]``, like an ``edge_index``: both orders, and no cell with itself.
            via: The cell that each pair shares, in rising order. A pair comes once for each.
            sign: The product of the two incidences. With no weights, a pair's signs add up to its
                entry in that half of ``L_k``.

        Examples:
            >>> CellComplex.from_simplices([(0, 1), (1, 2)]).adjacency(1, "down")
            (tensor([[0, 1],
                    [1, 0]]), tensor([1, 1]), tensor([-1, -1]))
        """
        self.check_dimension(k)
        if direction not in ("up", "down"):
            raise ValueError(f"direction must be 'up' or 'down', but is {direction!r}.")
        pairs = _adjacency(self._reweighted({}), k, direction)
        return pairs[:2], pairs[2], pairs[3]

    def adjoint(self, k: int, y: Tensor) -> Tensor:
        """Apply ``B_k* = M_k^-1 B_k^T M_{k-1}`` to a real or complex signal on (k-1)-cells."""
        dtype = torch.promote_types(real_dtype(y), torch.float32)
        lifted = self.incidence(k).T.multiply(scale_rows(y, self.metric(k - 1, dtype)))
        return scale_rows(lifted, reciprocal(self.metric(k, dtype)))

    def boundary(self, k: int, *, dtype: torch.dtype | None = None, format: Format = "coo") -> Any:
        """``B_k`` as a sparse tensor, in the default float type unless ``dtype`` is given.

        ``format`` is ``"coo"`` or ``"csr"`` for torch, ``"scipy"`` or ``"torch_sparse"``.
        """
        if not 0 <= k <= self.dim + 1:
            raise ValueError(f"k must be from 0 to {self.dim + 1} on this complex, but is {k}.")
        return as_format(self.incidence(k).to_torch(dtype or torch.get_default_dtype()), format)

    def laplacian(self, k: int, *, dtype: torch.dtype | None = None, format: Format = "coo") -> Any:
        """``L_k = B_k* B_k + B_{k+1} B_{k+1}*`` as a sparse tensor, in any format of ``boundary``.

        A node of degree d puts d^2 entries in ``L_1``. Layers and solvers don't depend on it.
        """
        self.check_dimension(k)
        weights = [self._weights[j].dtype for j in (k, k - 1, k + 1) if j in self._weights]
        dtype = dtype or (weights[0] if weights else torch.get_default_dtype())
        if weights and not (dtype.is_floating_point or dtype.is_complex):
            raise TypeError(f"A weighted Laplacian needs a float dtype, but got {dtype}.")
        metrics = [self.metric(j) for j in (k - 1, k, k + 1)]
        indices, values = laplacian_entries(self.incidence(k), self.incidence(k + 1), metrics)
        shape = self.shape[k], self.shape[k]
        matrix = torch.sparse_coo_tensor(
            indices, values.to(dtype), shape, is_coalesced=True, check_invariants=False
        )
        return as_format(matrix, format)

    def with_weights(self, k: int, weights: Tensor | Sequence[float] | None) -> CellComplex:
        """The same complex with these weights on its k-cells. Gradients reach the weights.

        A weight scales its cell's value in the norm, so an edge of weight 10 puts 0.01 into
        ``L_0``. For a conductance, such as PyG's ``edge_weight``, pass ``conductance.rsqrt()``.
        """
        self.check_dimension(k)
        other = self._reweighted({j: w for j, w in self._weights.items() if j != k})
        if self.prepared is not None and not self.prepared.follows_weights:
            other.prepared, other._cache = None, {}
        if weights is None:
            return other
        w = torch.as_tensor(weights, device=self.device)
        if w.is_complex() or w.shape != (self.shape[k],):
            raise ValueError(
                f"Expected one real weight for each of the {self.shape[k]} {cell_name(k)}, "
                f"but got {w.dtype} of shape {list(w.shape)}."
            )
        bad = ~((w > 0) & w.isfinite())
        if values_are_hidden():
            w = checked(w, bad, "Weights must be positive and finite.")
        elif bad.any():
            at = int(bad.nonzero()[0])
            raise ValueError(f"Weights must be positive and finite, but weight {at} is {w[at]}.")
        other._weights[k] = w if w.is_floating_point() else w.to(torch.get_default_dtype())
        return other

    def _reweighted(self, weights: dict[int, Tensor]) -> CellComplex:
        """The same cells and the same cache, with weights that are known to be good."""
        other = object.__new__(type(self))
        other.shape, other.num_members, other.prepared = self.shape, self.num_members, self.prepared
        other._boundaries, other._vertices = self._boundaries, self._vertices
        other._weights, other._batch, other._cache = weights, self._batch, self._cache
        return other

    def to(self, device: torch.device | str, non_blocking: bool = False) -> CellComplex:
        """The same complex on another device. ``non_blocking`` is accepted, and changes nothing."""
        if isinstance(device, torch.dtype):
            raise TypeError("A complex has no dtype: results take that of the signal.")
        if torch.empty(0, device=device).device == self.device:
            return self
        vertices, weights, batch = (
            {k: tensor.to(device) for k, tensor in held.items()}
            for held in (self._vertices, self._weights, self._batch)
        )
        boundaries = [matrix.to(device) for matrix in self._boundaries]
        return CellComplex(
            self.shape[0],
            boundaries,
            vertices=vertices,
            weights=weights,
            batch=batch,
            num_members=self.num_members,
            prepared=None if self.prepared is None else self.prepared.to(device),
        )

    @eager
    def cached(self, key: Hashable, build: Callable[[], _T], *, weights: Iterable[int] = ()) -> _T:
        """Build something about this complex once, outside autograd, tracing and inference mode.

        It is built again when the weights change in any of the dimensions named in ``weights``.
        """
        used = {k: self._weights[k] for k in weights if k in self._weights}
        slot = key, tuple(used)
        held = self._cache.get(slot)
        if held is None or not all(
            w.dtype == held[0][k].dtype and torch.equal(w, held[0][k]) for k, w in used.items()
        ):
            held = build_untraced(lambda: ({k: w.clone() for k, w in used.items()}, build()))
            self._cache[slot] = held
        found: _T = held[1]
        return found

    def check_dimension(self, k: int) -> None:
        """Raise unless the complex has a dimension ``k``."""
        if not isinstance(k, Integral):
            raise TypeError(f"k must be a dimension such as 1, but is a {type(k).__name__}.")
        if not 0 <= k <= self.dim:
            raise ValueError(f"k must be from 0 to {self.dim} on this complex, but is {k}.")

    def check_signal(self, x: Tensor, k: int, name: str = "x") -> None:
        """Raise unless ``x`` is ``[cells]`` or ``[..., cells, channels]`` on the k-cells."""
        self.check_dimension(k)
        if not isinstance(x, Tensor) or x.dim() == 0:
            came = "a scalar" if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{name} must be a tensor with one row a cell, but is {came}.")
        rows, cells = x.shape[cell_axis(x)], self.shape[k]
        if rows != cells:
            hint = ""
            if x.dim() > 1 and x.shape[-1] == cells:
                hint = " Channels come last: try unsqueeze(-1)."
            elif k == 1 and (rows == 2 * cells or cells == 2 * rows):
                hint = " PyG lists an undirected edge twice; pyg.ToComplex keeps it once."
            raise ValueError(
                f"{name} has {rows} rows, but the complex has {cells} {cell_name(k)}.{hint}"
            )
        if x.device != self.device:
            raise ValueError(f"{name} is on {x.device}, but the complex is on {self.device}.")

    def _recipe(self) -> Recipe:
        dimensions = range(self.dim + 1)
        weights, batch = [self.weights(k) for k in dimensions], [self.batch(k) for k in dimensions]
        # Boundaries don't say where a loop is, and a complex of nodes alone has none.
        cells = self._vertices.get(1) if self._boundaries else self.vertices(0)
        return "complex", (self._boundaries, cells, weights, batch, self.num_members, self.prepared)

    def __getstate__(self) -> dict[str, Any]:
        # Other set-up only saves time, and can be made again.
        needed = self.prepared is not None and not self.prepared.follows_weights
        return {**vars(self), "_cache": {}, "prepared": self.prepared if needed else None}

    def __repr__(self) -> str:
        weighted = f", weighted={sorted(self._weights)}" if self._weights else ""
        return f"CellComplex(shape={self.shape}{weighted})"


@builder("complex")
def _rebuilt(
    boundaries: Sequence[SparseMatrix],
    vertices: Tensor | None,
    weights: Sequence[Tensor | None],
    batch: Sequence[Tensor | None],
    num_members: int,
    prepared: Prepared | None,
) -> CellComplex:
    """The complex as an operator sees it. Its cache lives as long as its boundaries do."""
    X = CellComplex(
        boundaries[0].shape[0] if boundaries else len(vertices if vertices is not None else ()),
        boundaries,
        vertices=None if vertices is None else {vertices.shape[1] - 1: vertices},
        weights={k: w for k, w in enumerate(weights) if w is not None},
        batch={k: members for k, members in enumerate(batch) if members is not None},
        num_members=num_members,
        prepared=prepared,
    )
    if boundaries:
        # Complexes with other faces can share this graph.
        key: Any = "complex", X.dim, num_members, type(prepared), *X._batch
        slot: list[Any] = boundaries[0].cached(key, list)
        if not slot or slot[0] != boundaries[1:]:
            slot[:] = boundaries[1:], {}
        X._cache = slot[1]
    return X


builder("incidence")(CellComplex.incidence)
torch.serialization.add_safe_globals([CellComplex])


def as_complex(
    X: Any, x: Tensor | None = None, k: int = 1, *, edge_weight: Tensor | None = None
) -> CellComplex:
    """``X`` itself, or the graph of a bare ``edge_index`` or sparse adjacency matrix.

    A node signal ``x`` says how many nodes there are, since the last ones may have no edges.
    ``edge_weight`` gives the edges their weights, as ``with_weights(1, edge_weight)`` does.
    """
    if edge_weight is not None:
        return as_complex(X, x, k).with_weights(1, edge_weight)
    if isinstance(x, CellComplex):
        raise TypeError("The signal comes first, and then the complex.")
    if isinstance(X, CellComplex):
        return X
    if not (isinstance(X, Tensor) or is_sparse(X)):
        raise TypeError(f"Expected a CellComplex or an edge_index, but got {type(X).__name__}.")
    num_nodes = None
    if isinstance(k, Integral) and k == 0 and isinstance(x, Tensor) and x.dim():
        num_nodes = x.shape[cell_axis(x)]
    if is_sparse(X):
        if is_jit_traced():
            raise RuntimeError(UNTRACEABLE)
        return build_untraced(lambda: CellComplex.from_edge_index(X, num_nodes))
    if not is_traced():
        return _graph(X, num_nodes)
    # A count travels as the length of an empty tensor, which even torch.jit.trace follows.
    nodes = _nodes_of(X) if num_nodes is None else X.new_empty(num_nodes, 0)
    shape = nodes.shape[0], X.shape[-1]
    boundary = DeferredMatrix(("graph_boundary", (X, nodes)), shape, X.device)
    return CellComplex(shape[0], [boundary], vertices={1: X.T})


def as_operand(X: Any, x: Tensor, k: int) -> CellComplex | Tensor:
    """The complex that ``x`` lives on, checked. In a graph, a bare ``edge_index`` stays as it is.

    An operator then calls ``as_complex`` itself, and the graph needn't count the nodes.
    """
    if is_traced() and isinstance(X, Tensor) and not is_sparse(X) and isinstance(x, Tensor):
        return X
    found = as_complex(X, x, k)
    found.check_signal(x, k)
    return found


@eager
def _graph(edge_index: Tensor, num_nodes: int | None) -> CellComplex:
    """The graph lives as long as its ``edge_index``, so that a model's layers share one set-up."""
    plain = unwrapped(edge_index)
    if plain.dim() != edge_index.dim():
        raise ValueError("vmap can't map over edge_index. Batch the graphs with PyG instead.")
    with untraced():
        known = _GRAPHS.setdefault(plain, {})
        graph: CellComplex | None = known.get(num_nodes)
        if graph is None or not torch.equal(graph.edge_index, plain):
            graph = known[num_nodes] = CellComplex.from_edge_index(plain, num_nodes)
    return graph


builder("graph_boundary")(lambda edge_index, nodes: _graph(edge_index, len(nodes)).incidence(1))


@operator("nodes_of", lambda edge_index: ((UNKNOWN, 0), torch.int64))
def _nodes_of(edge_index: Tensor) -> Tensor:
    return torch.empty(_graph(edge_index, None).shape[0], 0, device=edge_index.device).long()


@operator("adjacency", lambda *_: ((4, UNKNOWN), torch.int64))
def _adjacency(X: CellComplex, k: int, direction: str) -> Tensor:
    shared = X.incidence(k + 1).T if direction == "up" else X.incidence(k)
    pairs = X.cached(("adjacency", k, direction), lambda: adjacent_pairs(shared))
    return pairs.clone()  # neither a caller nor a compiled graph may write into the cache


def cell_name(k: int) -> str:
    """What the k-cells are called, in the plural."""
    return {0: "nodes", 1: "edges", 2: "faces"}.get(k, f"{k}-cells")


def _adjacency_edges(adjacency: Any) -> tuple[Tensor, int]:
    if hasattr(adjacency, "sparse_sizes"):  # keeps repeated entries, as parallel edges
        return torch.stack(adjacency.coo()[:2]), max(adjacency.sparse_sizes())
    matrix = SparseMatrix.convert(adjacency)
    return torch.stack([matrix.rows, matrix.columns]), max(matrix.shape)


def _count_nodes(cells: Iterable[Tensor], num_nodes: int | None) -> int:
    needed = max((int(block.max()) + 1 for block in cells if block.numel()), default=0)
    if num_nodes is not None and num_nodes < needed:
        raise ValueError(f"Node {needed - 1} is used, but there are only {num_nodes} nodes.")
    return needed if num_nodes is None else num_nodes


def _integer_matrix(given: Any, k: int) -> SparseMatrix:
    matrix = SparseMatrix.convert(given)
    with torch.inference_mode(False):
        whole = matrix.values.real.long()
    wrong = whole != matrix.values
    if wrong.any():
        raise ValueError(f"B{k} must hold whole numbers, but holds {matrix.values[wrong][0]}.")
    return matrix.with_values(whole)


def _check_chain(lower: SparseMatrix, upper: SparseMatrix, k: int) -> None:
    if lower.shape[1] != upper.shape[0]:
        raise ValueError(
            f"B{k} has {lower.shape[1]} columns, so B{k + 1} must have as many rows, "
            f"but it has {upper.shape[0]}."
        )
    product = (lower.to_scipy() @ upper.to_scipy()).tocoo()
    product.eliminate_zeros()
    if product.nnz:
        raise ValueError(
            f"B{k} B{k + 1} must be zero, but has {product.data[0]} in row {product.row[0]}, "
            f"column {product.col[0]}: the boundary of that cell is not closed."
        )
