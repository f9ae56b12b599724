"""The quadratic learning problem as a layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

from torch_gtsp.errors import whole_number
from torch_gtsp.linalg.constrained import ConstrainedLeastSquares
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.topology.complex import CellComplex, as_complex


class QuadraticTerm(NamedTuple):
    """``sum_p weight[p] (sum_j coefficients[j] y[index[j, p]] - target[p])^2``."""

    index: Tensor
    weight: Tensor | float = 1.0
    coefficients: Tensor | Sequence[float] = (1.0, -1.0)
    target: Tensor | float | None = None


class HodgeSolve(nn.Module):
    """The signal that best trades fidelity against divergence and curl."""

    def __init__(self, k: int = 1) -> None:
        super().__init__()
        self.k = whole_number(k, "k", 0)

    def forward(
        self,
        x: Tensor,
        X: CellComplex | Tensor,
        fidelity: Tensor | float = 1.0,
        divergence: Tensor | float = 0.0,
        curl: Tensor | float = 0.0,
        source: Tensor | float | None = None,
        *,
        terms: Sequence[QuadraticTerm] = (),
        latent: int = 0,
    ) -> Tensor:
        """Solve for ``[cells]`` or ``[..., cells, channels]``."""
        k = self.k
        X = as_complex(X, x, k)
        X.check_signal(x, k)
        n, table = X.shape[k], x[:, None] if x.dim() == 1 else x

        def columns(value: Any, rows: int) -> Tensor:
            given = torch.as_tensor(0.0 if value is None else value, dtype=torch.float64)
            given = given[:, None] if given.dim() == 1 else given
            full = given.expand(*table.shape[:-2], rows, table.shape[-1])
            return full.movedim(-2, 0).flatten(1)

        gaps = columns(table, n).isnan()
        weights = [columns(fidelity, n).masked_fill(gaps, 0), columns(0.0, latent)]
        targets = [columns(table, n).masked_fill(gaps, 0), columns(0.0, latent)]
        blocks = []
        for weight, target, matrix in (
            (divergence, source, X.incidence(k)),
            (curl, None, X.incidence(k + 1).T),
        ):
            if isinstance(weight, Tensor) or weight != 0:
                blocks.append(matrix)
                weights.append(columns(weight, matrix.shape[0]))
                targets.append(columns(target, matrix.shape[0]))
        key = len(blocks), blocks[:1] == [X.incidence(k)], latent, len(terms)
        slot: list[Any] = X.cached(("solve", k, key), list)
        indices = [term.index for term in terms]
        if not slot or not all(map(torch.equal, indices, slot[0])):
            blocks = [SparseMatrix(b.starts, b.columns, b.values.double(), b.shape) for b in blocks]
            for term in terms:
                values = torch.as_tensor(term.coefficients).double().reshape(len(term.index), -1)
                rows = torch.arange(term.index.shape[1]).expand_as(term.index)
                entries = (t.flatten() for t in (rows, term.index, values.expand_as(rows)))
                blocks.append(SparseMatrix.from_entries(*entries, (rows.shape[1], n + latent)))
            none = torch.zeros(0).long()
            empty = SparseMatrix.from_entries(none, none, none.double(), (0, n + latent))
            stack = SparseMatrix.stack([empty, *blocks]).to_scipy()
            slot[:] = [i.clone() for i in indices], ConstrainedLeastSquares(stack)
        for term in terms:
            weights.append(columns(term.weight, term.index.shape[1]))
            targets.append(columns(term.target, term.index.shape[1]))
        y: Tensor = _Solve.apply(torch.cat(weights), torch.cat(targets), slot[1])  # type: ignore[no-untyped-call]
        y = y[:n].reshape(n, *table.shape[:-2], table.shape[-1]).movedim(0, -2)
        return y.reshape(x.shape).to(x.dtype)

    def extra_repr(self) -> str:
        return f"k={self.k}"


def _run(solver: Any, weights: Tensor, target: Tensor, force: Tensor) -> list[Tensor]:
    done = StorageWeakRef(weights.untyped_storage()).expired
    w, t, f = (part.detach().numpy() for part in (weights, target, force))
    groups = [slice(None)] if (w == w[:, :1]).all() else [[j] for j in range(w.shape[1])]
    parts = [solver.solve(w[:, at][:, 0], t[:, at], f[:, at], 1e-8, done) for at in groups]
    return [torch.cat(list(map(torch.from_numpy, part)), 1) for part in zip(*parts, strict=True)]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, target: Tensor, solver: Any) -> Tensor:
        y, _, residuals = _run(solver, weights, target, torch.zeros_like(target))
        ctx.solver = solver
        ctx.save_for_backward(weights, residuals)
        return y

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        weights, residuals = ctx.saved_tensors
        force = torch.zeros_like(residuals)
        force[: len(grads[0])] = grads[0]
        _, multipliers, moved = _run(ctx.solver, weights, torch.zeros_like(force), force)
        multipliers[: len(grads[0])] += grads[0]
        return (-moved * residuals).masked_fill(weights.isinf(), 0), multipliers, None
