"""The Gaussian whose exponent is the quadratic learning problem."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.utils import lazy_property

from torch_gtsp.errors import InputError
from torch_gtsp.hodge.quadratic import Quadratic
from torch_gtsp.linalg.squares.minimize import FINEST_PRECISION

if TYPE_CHECKING:
    from torch_gtsp.linalg.squares.bordered import Bordered

_DRAWS = 200  # on an expander, for variances that are right to a tenth
_UNMOVED = 1e-7  # the share of a random push that a determined cell may follow, by rounding


class Posterior(Distribution):
    """What ``nn.HodgePosterior`` returns. An event is one signal, with all its cells and channels.

    Attributes:
        mean: The minimiser.
        variance: For each cell. It is 0 where the cell is fixed, and infinite where nothing
            determines it.
    """

    has_rsample = True

    def __init__(self, x: Tensor, assemble: Callable[[Tensor], Quadratic]) -> None:
        self._x, self._assemble, self._flat = (
            x.unsqueeze(1) if x.dim() == 1 else x,
            assemble,
            x.dim() == 1,
        )
        self._system, self._cells = assemble(self._x), self._x.shape[-2]
        self._mean = self._signal(self._system, self._system.solve())
        super().__init__(x.shape[:-2], x.shape[-2:], validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def mean(self) -> Tensor:
        return self._mean.to(self._x)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        return self._variance.to(self._x).masked_fill(self._undetermined, torch.inf)

    @property
    def stddev(self) -> Tensor:
        variance = self.variance
        usual = (variance > 0) & variance.isfinite()  # the root has no slope at either end
        return variance.where(usual, 1).sqrt().where(usual, variance.detach())

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, each a solve with noise on its targets. An undetermined cell is NaN."""
        return self._draws(sample_shape).to(self._x).masked_fill(self._undetermined, torch.nan)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density. Under constraints it is that on their subspace, and is -inf off it."""
        for at in self._undetermined.nonzero()[:1, 0 if self._flat else -2].tolist():
            raise InputError(
                f"There is no density: nothing determines {self._system.place(at)}, so its "
                "variance is infinite. Give it some fidelity."
            )
        if value.shape[-len(self.event_shape) :] != self.event_shape:
            raise InputError(
                f"value must end in {list(self.event_shape)}, but is {list(value.shape)}."
            )
        away = value.cpu().double() - self._mean
        away = away.unsqueeze(-1) if self._flat else away
        system = self._assemble(self._x.expand(away.shape))
        layout, cells = system.layout, self._cells
        table = layout.stack([system.parts[0]._replace(target=away)])[1].view(
            layout.groups, cells, -1
        )
        table = torch.nn.functional.pad(table, (0, 0, 0, len(system.own) // layout.groups - cells))
        table = table.flatten(0, 1)
        if not self._is_cell.all():  # the latent unknowns take their best values
            own = system.own.masked_fill(self._is_cell, torch.inf)
            table = replace(
                system, own=own, x=table, target=0 * system.target, precision=math.inf
            ).solve()
        terms = [(system.own, table), (system.weights, system.rows_at(table))]
        squares, broken = (
            layout.unstack(
                torch.cat([t.view(layout.groups, -1, t.shape[1]) for t in parts], 1).sum(1), 1
            )
            for parts in (
                [w.masked_fill(w.isinf(), 0)[:, None] * r.square() for w, r in terms],
                [(w.isinf()[:, None] * r.detach()).square() for w, r in terms],
            )
        )
        sizes = away.abs() + (
            self._mean.view(self._x.shape).abs() + self._x.cpu().nan_to_num().abs()
        )
        slack = max(system.precision, torch.finfo(value.dtype).eps) * sizes.square().sum(-2, True)
        constant = layout.unstack(self._log_normalizer[:, None].expand(-1, table.shape[1]), 1)
        found: Tensor = (constant - squares / 2).masked_fill(broken > slack, -torch.inf)
        return found.sum((-2, -1)).to(self._x)

    def __repr__(self) -> str:
        return f"Posterior(shape={[*self.batch_shape, *self.event_shape]})"

    def _signal(self, system: Quadratic, table: Tensor) -> Tensor:
        y = system.layout.unstack(table.expand(-1, system.x.shape[1]), self._cells)
        return y.squeeze(-1) if self._flat else y

    def _draws(self, shape: Sequence[int]) -> Tensor:
        system = self._assemble(self._x.expand(*shape, *self._x.shape))

        def noisy(values: Tensor, weights: Tensor) -> Tensor:
            deviation = weights.masked_fill(weights == 0, torch.inf).rsqrt()
            return values + deviation[:, None] * torch.randn_like(values)

        x, target = noisy(system.x, system.own), noisy(system.target, system.weights)
        return self._signal(system, replace(system, x=x, target=target).solve())

    @lazy_property
    def _is_cell(self) -> Tensor:
        groups = self._system.layout.groups
        return (torch.arange(len(self._system.own) // groups) < self._cells).repeat(groups)

    @lazy_property
    def _undetermined(self) -> Tensor:
        """The cells that follow a random push, while every weighted term is held."""
        system = self._system
        own, weights = system.own.detach(), system.weights.detach()
        moved = torch.from_numpy(system.problem.undetermined(own.numpy(), weights.numpy()))[:, None]
        if moved[self._is_cell].any():
            generator = torch.Generator().manual_seed(0)
            push = torch.randn(len(own), 2, dtype=own.dtype, generator=generator) * moved
            own, weights = (
                torch.where(moved[:, 0], 1, torch.inf).to(own),
                weights.masked_fill(weights > 0, torch.inf),
            )
            target = own.new_zeros(len(weights), 2)
            held = replace(system, own=own, x=push, weights=weights, target=target)
            held = replace(held, precision=FINEST_PRECISION)
            with torch.no_grad():
                moved = held.solve().abs().amax(1, True) > _UNMOVED
        return self._signal(system, moved).to(self._x.device)

    @lazy_property
    def _variance(self) -> Tensor:
        system = self._system
        if not system.problem.has_sparse_factor:
            warnings.warn(
                f"This graph has no sparse factor, so variances are estimated from {_DRAWS} draws, "
                "to about a tenth.",
                stacklevel=2,
            )
            return (self._draws([_DRAWS]) - self._mean).square().mean(0)
        matrix = _bordered(system, system.own)
        found = matrix.variances(matrix.values(system.own, system.weights, system.entries))
        whole = torch.zeros_like(system.own).index_copy(0, torch.from_numpy(matrix.free), found)
        return self._signal(system, whole.clamp_min(0)[:, None])

    @lazy_property
    def _log_normalizer(self) -> Tensor:
        """For each group, the log density at the mean.

        The cells' density is the joint one over that of the latent unknowns given the cells.
        Constraints scale a determinant by a constant, which the same matrices give where the cells
        have unit weights and the terms none: the density is then a standard normal's.
        """
        system, groups = self._system, self._system.layout.groups
        joint = _bordered(system, system.own)
        given = self._is_cell.clone()
        given[joint.free[joint.dropped[: len(joint.free)]]] = True
        signed = [(1, joint)]
        if not given.all():
            signed.append((-1, _bordered(system, system.own.masked_fill(given, torch.inf))))
        unit, none = self._is_cell.double(), torch.zeros_like(system.weights)
        if joint.hard.any():
            unit[joint.free[joint.zero_pivots(joint.values(unit, none))[: len(joint.free)]]] = 1
        total = system.own.new_zeros(groups)
        for sign, matrix in signed:
            origin, unknowns = torch.from_numpy(matrix.origin), len(system.own)
            of_row = (origin - unknowns) // max(len(system.weights) // groups, 1)
            block = (origin // (unknowns // groups)).where(origin < unknowns, of_row)
            values = matrix.values(system.own, system.weights, system.entries)
            logs = matrix.log_determinants(values, block.numpy(), groups)
            if joint.hard.any():
                values = matrix.values(unit, none, system.entries)
                logs = logs - matrix.log_determinants(values, block.numpy(), groups)
            counted = (
                (origin < unknowns).double() - torch.from_numpy(matrix.hard).double()
            ) * torch.from_numpy(~matrix.dropped)
            total = total + sign * (logs - block.bincount(counted, groups) * math.log(math.tau)) / 2
        return total


def _bordered(system: Quadratic, own: Tensor) -> Bordered:
    from torch_gtsp.linalg.squares.bordered import Bordered  # Numba takes a second to import

    return Bordered.of(system.problem, own, system.weights)
