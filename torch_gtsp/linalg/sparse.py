"""A constant sparse matrix, held in dense tensors, with a fast and differentiable product."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_gtsp._dispatch.eager import eager
from torch_gtsp._dispatch.operands import Recipe, build, builder, flatten
from torch_gtsp._dispatch.operators import operator
from torch_gtsp._dispatch.tracing import UNTRACEABLE, build_untraced, is_jit_traced, is_traced

_T = TypeVar("_T")
_INT64_MAX = 2**63 - 1
_SORTED_ENTRIES = 50_000  # with more, SciPy's counting is worth a call in place of a sort
_REBUILT = WeakIdKeyDictionary()


class SparseMatrix:
    """A matrix in compressed rows, with sorted columns and no stored zeros.

    Sparse torch tensors break ``deepcopy``, DataLoader workers and ``torch.compile``, so only
    dense indices and values are stored. Products are differentiable in the dense factor.
    """

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]):
        self.starts, self.columns, self.values, self.shape = starts, columns, values, shape
        self._cache: dict[Hashable, Any] = {}

    @classmethod
    def from_entries(
        cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> SparseMatrix:
        """Build from entries in any order. Entries at one position add up."""
        with torch.inference_mode(False):
            keys, order = (rows.long() * shape[1] + columns).sort()
            keys, slot = keys.unique_consecutive(return_inverse=True)
            sums = torch.zeros(len(keys), dtype=values.dtype, device=values.device)
            sums.index_add_(0, slot, values.detach()[order])
            kept = sums != 0
            keys, width = keys[kept], max(shape[1], 1)
            return cls.from_sorted(keys // width, keys % width, sums[kept], shape)

    @classmethod
    def from_sorted(
        cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> SparseMatrix:
        """Build from distinct nonzero entries that are sorted by row, then by column."""
        # Unlike bincount, this doesn't wait for a GPU to report the largest row.
        starts = rows.new_zeros(shape[0] + 1)
        starts[1:].scatter_add_(0, rows, rows.new_ones(1).expand_as(rows))
        matrix = cls(starts.cumsum_(0), columns, values, shape)
        matrix._cache["rows"] = rows
        return matrix

    @classmethod
    def from_scipy(cls, matrix: Any, device: torch.device | str = "cpu") -> SparseMatrix:
        """Take over a SciPy matrix, which must not be used again."""
        matrix = matrix.tocsr()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        with torch.inference_mode(False):
            starts, columns, values = (
                torch.as_tensor(part, device=device)
                for part in (matrix.indptr, matrix.indices, matrix.data)
            )
            shape = int(matrix.shape[0]), int(matrix.shape[1])
            return cls(starts.long(), columns.long(), values, shape)

    @classmethod
    def stack(cls, blocks: Sequence[SparseMatrix]) -> SparseMatrix:
        """Matrices of one width, each below the one before."""
        if len(blocks) == 1:
            return blocks[0]
        starts, entries = [blocks[0].starts[:1]], 0
        for block in blocks:
            starts.append(block.starts[1:] + entries)
            entries += len(block.values)
        return cls(
            torch.cat(starts),
            torch.cat([block.columns for block in blocks]),
            torch.cat([block.values for block in blocks]),
            (sum(block.shape[0] for block in blocks), blocks[0].shape[1]),
        )

    @classmethod
    def convert(cls, matrix: Any) -> SparseMatrix:
        """Convert a dense or sparse tensor, an array, a SciPy matrix or a ``SparseTensor``."""
        if isinstance(matrix, SparseMatrix):
            return matrix
        if hasattr(matrix, "sparse_sizes"):
            rows, columns, values = matrix.coo()
            values = torch.ones_like(rows) if values is None else values
            return cls.from_entries(rows, columns, values, matrix.sparse_sizes())
        if hasattr(matrix, "tocoo"):
            coo = matrix.tocoo()
            rows, columns, values = (torch.tensor(part) for part in (coo.row, coo.col, coo.data))
            return cls.from_entries(rows, columns, values, (int(coo.shape[0]), int(coo.shape[1])))
        tensor = torch.as_tensor(matrix)
        if tensor.dim() != 2:
            raise ValueError(f"Expected a matrix, but got shape {list(tensor.shape)}.")
        tensor = tensor.to_sparse_coo().coalesce()
        rows, columns = tensor.indices()
        return cls.from_entries(rows, columns, tensor.values(), (tensor.shape[0], tensor.shape[1]))

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def rows(self) -> Tensor:
        """The row of each stored entry."""
        size = len(self.columns)  # saves a GPU from reporting it
        return self.cached(
            "rows", lambda: torch.repeat_interleave(self.starts.diff().long(), output_size=size)
        )

    @property
    def T(self) -> SparseMatrix:
        if is_traced():
            return DeferredMatrix(("transpose", (self,)), self.shape[::-1], self.device)
        # The way back is weak, since a cycle would keep large factorisations alive.
        origin: SparseMatrix | None = self._cache["origin"]() if "origin" in self._cache else None
        return self.cached("transpose", self._transpose) if origin is None else origin

    def _transpose(self) -> SparseMatrix:
        shape = self.shape[1], self.shape[0]
        if self.device.type == "cpu" and len(self.values) > _SORTED_ENTRIES:
            flipped = self.to_scipy(copy=False).tocsc()
            parts = (torch.from_numpy(part) for part in (flipped.indptr, flipped.indices))
            starts, columns = (part.to(self.columns.dtype) for part in parts)
            other = SparseMatrix(starts, columns, torch.from_numpy(flipped.data), shape)
        else:
            rows, order = self.columns.long().sort(stable=True)
            other = SparseMatrix.from_sorted(rows, self.rows[order], self.values[order], shape)
        other._cache["origin"] = weakref.ref(self)
        return other

    def abs(self) -> SparseMatrix:
        if is_traced():
            return DeferredMatrix(("abs", (self,)), self.shape, self.device)
        return self.cached("abs", lambda: self.with_values(self.values.abs()))

    def with_values(self, values: Tensor) -> SparseMatrix:
        """The same pattern with other entries."""
        return SparseMatrix(self.starts, self.columns, values, self.shape)

    def to(self, device: torch.device | str) -> SparseMatrix:
        with torch.inference_mode(False):
            starts, columns = self.starts.to(device), self.columns.to(device)
            return SparseMatrix(starts, columns, self.values.to(device), self.shape)

    def narrowed(self, dtype: torch.dtype) -> SparseMatrix:
        """The matrix in the least memory: with 32-bit indices, and entries of ``dtype``."""
        return SparseMatrix(*self._compact(), self.values.to(dtype), self.shape)

    def to_torch(self, dtype: torch.dtype | None = None) -> Tensor:
        """A coalesced sparse COO tensor."""
        return torch.sparse_coo_tensor(
            torch.stack([self.rows, self.columns]),
            self.values.to(dtype or self.values.dtype, copy=True),
            self.shape,
            is_coalesced=True,
            check_invariants=False,
        )

    def scaled(self, left: Tensor | None, right: Tensor | None) -> SparseMatrix:
        """``diag(left) A diag(right)``, where ``None`` stands for ones."""
        if left is None and right is None:
            return self
        values = self.values if left is None else self.values * left.index_select(0, self.rows)
        values = values if right is None else values * right.index_select(0, self.columns)
        return self.with_values(values)

    def to_scipy(self, *, copy: bool = True) -> Any:
        """A ``scipy.sparse.csr_array``. Without ``copy`` it shares memory, so only read it."""
        from scipy.sparse import csr_array

        parts = tuple(part.cpu().numpy() for part in (self.values, self.columns, self.starts))
        return csr_array(parts, shape=self.shape, copy=copy)

    def cached(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Build something about this matrix once, outside autograd, tracing and inference mode."""
        if torch.compiler.is_dynamo_compiling() or key not in self._cache:
            return self._fill(key, build)
        found: _T = self._cache[key]
        return found

    @eager
    def _fill(self, key: Hashable, build: Callable[[], _T]) -> _T:
        if key not in self._cache:
            self._cache[key] = build_untraced(build)
        found: _T = self._cache[key]
        return found

    def __matmul__(self, x: Tensor) -> Tensor:
        return self.multiply(x)

    def multiply(self, x: Tensor) -> Tensor:
        """The product with ``[columns]`` or ``[..., columns, channels]``. Integers stay exact.

        It is ``self @ x``, in the spelling that ``torch.compile`` can follow.
        """
        return _product(x.unsqueeze(1), self).squeeze(1) if x.dim() == 1 else _product(x, self)

    def _multiply_columns(self, x: Tensor) -> Tensor:
        if not x.is_floating_point():
            return self._multiply_integers(x)
        if x.requires_grad and torch.is_grad_enabled():
            product: Tensor = _Product.apply(x, self)  # type: ignore[no-untyped-call]
            return product
        return self.multiply_floats(x)

    def multiply_floats(self, x: Tensor, values: Tensor | None = None) -> Tensor:
        """The product with real columns, outside autograd. ``values`` replace the entries."""
        if x.numel() == 0 or len(self.values) == 0:
            return x.new_zeros(self.shape[0], x.shape[1])
        if x.dtype not in (torch.float32, torch.float64):
            return self.multiply_floats(x.float()).to(x.dtype)
        x = (x.detach() if x.requires_grad else x).contiguous()
        if (x.dtype == torch.float32 and x.shape[1] > 1) or x.is_mps:
            # The embedding kernel computes the same sum, and faster than the sparse one.
            starts, columns = self._compact()
            values = self._values_as(x.dtype) if values is None else values.contiguous()
            return torch.embedding_bag(x, columns, starts, False, 0, False, values, True)[0]
        if values is None:
            matrix = self.cached(
                ("csr", x.dtype), lambda: self.compressed(self._values_as(x.dtype))
            )
        else:
            matrix = self.compressed(values.contiguous())
        # Autocast leaves alone an operation that is given its output.
        out = x.new_empty(self.shape[0], x.shape[1])
        if x.shape[1] == 1:
            torch.mv(matrix, x[:, 0], out=out[:, 0])
            return out
        return torch.addmm(out, matrix, x, beta=0, out=out)

    def compressed(self, values: Tensor) -> Tensor:
        """A sparse CSR tensor with this pattern, which shares the memory of ``values``."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            parts = *self._compact(), values
            return torch.sparse_csr_tensor(*parts, self.shape, check_invariants=False)

    def _compact(self) -> tuple[Tensor, Tensor]:
        if self.starts.dtype == self.columns.dtype == torch.int32:
            return self.starts, self.columns
        index = torch.int32 if max(len(self.values), *self.shape) < 2**31 else torch.int64
        return self.cached("compact", lambda: (self.starts.to(index), self.columns.to(index)))

    def _values_as(self, dtype: torch.dtype) -> Tensor:
        if self.values.dtype == dtype and not self.values.requires_grad:
            return self.values
        return self.cached(dtype, lambda: self.values.detach().to(dtype))

    def _multiply_integers(self, x: Tensor) -> Tensor:
        if self.values.is_floating_point():
            raise TypeError(f"A matrix of floats can't multiply {x.dtype} exactly.")
        x = x.long()
        out = x.new_zeros(self.shape[0], x.shape[1])
        if x.numel() == 0 or len(self.values) == 0:
            return out
        reach = self.cached("reach", lambda: _largest(self.values) * int(self.starts.diff().max()))
        if _largest(x) * reach <= _INT64_MAX:
            return out.index_add_(0, self.rows, x[self.columns] * self.values[:, None])
        import numpy as np

        terms = x[self.columns].cpu().numpy().astype(object)
        exact = np.zeros(out.shape, dtype=object)
        np.add.at(exact, self.rows.cpu().numpy(), terms * self.values.cpu().numpy()[:, None])
        if exact.max() > _INT64_MAX or exact.min() < -_INT64_MAX - 1:
            raise OverflowError(f"A sum of size {abs(exact).max()} overflows int64.")
        return torch.from_numpy(exact.astype(np.int64)).to(x.device)

    def _recipe(self) -> Recipe:
        return "matrix", (self.starts, self.columns, self.values, self.shape[1])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape}, entries={len(self.values)})"


class DeferredMatrix(SparseMatrix):
    """A matrix that is only a shape and a recipe until it is used. In a graph, all new ones are."""

    def __init__(self, recipe: Recipe, shape: tuple[int, int], device: torch.device) -> None:
        self.shape, self._made_by, self._device = shape, recipe, device

    @property
    def device(self) -> torch.device:
        return self._device

    def _recipe(self) -> Recipe:
        return self._made_by

    def __getattr__(self, name: str) -> Any:
        if name not in ("starts", "columns", "values", "_cache"):
            raise AttributeError(name)
        return self._build()[name]

    @eager
    def _build(self) -> dict[str, Any]:
        """Become the matrix itself, when more is asked than a product."""
        if is_jit_traced() and "graph_boundary" in flatten(self, [], []):
            raise RuntimeError(UNTRACEABLE)
        matrix = build_untraced(lambda: build(self._made_by))
        self.starts, self.columns, self.values = matrix.starts, matrix.columns, matrix.values
        self._cache = matrix._cache
        return vars(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseMatrix, (self.starts, self.columns, self.values, self.shape)


@builder("matrix")
def _rebuilt(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> SparseMatrix:
    """One matrix, and so one cache, for as long as these tensors live."""
    known = _REBUILT.setdefault(values, {})
    key = starts.data_ptr(), columns.data_ptr(), len(starts), width
    if key not in known:
        # The matrix holds aliases, or it would keep its own key alive.
        parts = starts.detach(), columns.detach(), values.detach()
        known[key] = SparseMatrix(*parts, (len(starts) - 1, width))
    matrix: SparseMatrix = known[key]
    return matrix


torch.serialization.add_safe_globals([SparseMatrix])
builder("transpose")(lambda matrix: matrix.T)
builder("abs")(lambda matrix: matrix.abs())


@operator(
    "sparse_product",
    lambda x, matrix: (
        (*x.shape[:-2], matrix.shape[0], x.shape[-1]),
        x.dtype if x.is_floating_point() or x.is_complex() else torch.int64,
    ),
    signals=1,
    gradients=lambda grads, places, x, matrix: [matrix.T @ grads[0]] if places == (0,) else None,
)
def _product(x: Tensor, matrix: SparseMatrix) -> Tensor:
    if x.shape[-2] != matrix.shape[1]:
        raise ValueError(f"Expected {matrix.shape[1]} rows to multiply, but got {x.shape[-2]}.")
    return on_columns(matrix._multiply_columns, x)


def on_columns(operator: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a real linear map of matrices to ``[cells]`` or ``[..., cells, channels]``."""
    if x.dim() == 1:
        return on_columns(operator, x.unsqueeze(1)).squeeze(1)
    if x.is_complex():
        y = on_columns(operator, torch.view_as_real(x.resolve_conj()).flatten(-2))
        y = y.unflatten(-1, (x.shape[-1], 2))
        return torch.complex(y[..., 0], y[..., 1])
    if x.dim() == 2:
        return operator(x)
    moved = x.movedim(-2, 0)
    y = operator(moved.flatten(1))
    return y.reshape(len(y), *moved.shape[1:]).movedim(0, -2).contiguous()


def scale_rows(x: Tensor, factors: Tensor | None) -> Tensor:
    """Multiply each cell of a signal by its factor. ``None`` stands for ones."""
    if factors is None:
        return x
    factors = factors.to(real_dtype(x))
    return x * (factors if x.dim() == 1 else factors[:, None])


def real_dtype(x: Tensor) -> torch.dtype:
    """The dtype of the real part of ``x``."""
    return x.real.dtype if x.is_complex() else x.dtype


def reciprocal(factors: Tensor | None) -> Tensor | None:
    """The factors that undo these in ``scale_rows``."""
    return None if factors is None else 1 / factors


def cell_axis(x: Tensor) -> int:
    """The axis of the cells in ``[cells]`` or ``[..., cells, channels]``."""
    return 0 if x.dim() == 1 else -2


def runs(starts: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each ``i`` beside each of the ``counts[i]`` numbers from ``starts[i]`` on.

    Examples:
        >>> runs(torch.tensor([5, 9, 0]), torch.tensor([2, 0, 1]))
        (tensor([0, 0, 2]), tensor([5, 6, 0]))
    """
    owner = torch.repeat_interleave(counts)
    shifts = starts - (counts.cumsum(0) - counts)
    return owner, torch.arange(len(owner), device=owner.device) + shifts[owner]


def _largest(integers: Tensor) -> int:
    return max(int(integers.max()), -int(integers.min()))


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: SparseMatrix) -> Tensor:
        ctx.matrix = matrix
        # A view returned from here could not be changed in place, as by ReLU(inplace=True).
        return matrix.multiply_floats(x).detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return ctx.matrix.T @ grads[0], None
