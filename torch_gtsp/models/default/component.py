"""The default model on one connected network."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from torch_gtsp.data.estimate import NINETY_PERCENT
from torch_gtsp.data.flows import Flows
from torch_gtsp.data.scaling import never_negative, typical_size
from torch_gtsp.models._legacy.spatial import Format1Stage
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.baselines import LinearInterpolation
from torch_gtsp.models.default.spatial.stage import SpatialStage
from torch_gtsp.models.default.summary import describe_series, describe_structure
from torch_gtsp.models.default.temporal.clock import Series
from torch_gtsp.models.default.temporal.forecast import forecast
from torch_gtsp.models.default.temporal.stage import TemporalStage, same_cells
from torch_gtsp.models.interpolation import NearestReadings
from torch_gtsp.models.rules import Rules

_FARTHEST = 20_000  # steps ahead; later ones get the forecast of that step


class Component(nn.Module):
    """Fills gaps in time, then edges that have no reading, then steps after the last reading.

    In time, each edge is listed the way that it mostly flows, so its orientation changes nothing.

    Args:
        flows: The training cells.
        turned: The edges that mostly flow backwards.
        owner: The model, which has the settings.
    """

    unit: Tensor
    floor: Tensor
    turned: Tensor

    def __init__(self, flows: Flows, turned: Tensor, owner: Imputer) -> None:
        super().__init__()
        ahead = int((~_past(flows)).sum())
        flows, given = flows.select(_past(flows)), owner.arguments
        unit = flows.value.new_tensor(typical_size(flows.value))
        self.register_buffer("unit", unit)
        self.register_buffer(
            "floor", unit.new_tensor(0 if never_negative(flows.value) else -torch.inf)
        )
        self.register_buffer("turned", turned.clone())
        self._flows = flows = flows.with_values(flows.value / unit)
        self._filled: Flows | None = None
        self._sample: Tensor | None = None  # some steps of the last answer, to describe
        self.gaps = None
        if flows.time is not None:
            along, process = flows.turned(self.turned), given["process"] or not owner.transductive
            settings = given["rank"], owner.report, process, given["rounds"]
            self.gaps = TemporalStage(along.to_graph(), along, *settings)
            # Beside a larger forecast, a few gaps are not worth the time of a Gaussian process.
            if not process and self.gaps.trial.chained and ahead > (~flows.observed).sum():
                self.gaps.has_process = False
        self.edges: SpatialStage | Format1Stage = (
            SpatialStage(flows, _roughly_filled(flows), owner.signal)
            if owner.checkpoint_format > 1
            else Format1Stage(flows)
        )

    @property
    def steps(self) -> int:
        return max(self.edges.steps, 0 if self.gaps is None else self.gaps.steps)

    def loss(self, step: int, steps: int, generator: torch.Generator) -> Tensor:
        loss = torch.zeros((), dtype=torch.float64, requires_grad=True)
        if self.gaps is not None and self.gaps.steps:
            loss = loss + self.gaps.prior.loss(generator)
        due = self.edges.steps and step % max(steps // self.edges.steps, 1) == 0
        if due and isinstance(self.edges, SpatialStage):
            loss = loss + self.edges.loss(generator)
        return loss

    def finish(self) -> None:
        if self.gaps is not None:
            self.gaps.check()
        if isinstance(self.edges, SpatialStage) and self.edges.checks:
            self._filled = self._fill_gaps(self._flows)
            self.edges.check(_snapshots(self._filled))

    def estimate(self, flows: Flows, std: bool) -> Tensor:
        """Each cell's value, and the ends of its interval if ``std``: ``[3, cells]``."""
        flows, past = flows.with_values(flows.value / self.unit), _past(flows)
        found = flows.value.repeat(3, 1)
        found[:, past] = self._estimate_past(flows.select(past), std)
        if not past.all():
            found[:, ~past] = _forecast(
                flows.select(past).with_values(found[0, past]), flows.select(~past)
            )
        lower, upper = Rules(flows.num_edges).bounds(flows)
        if self.floor < 0:  # it has seen both signs, so an edge with no reading may have either
            lower = lower.masked_fill(flows.readings_per_edge == 0, -torch.inf)
        return found.clamp(lower[flows.edge], upper[flows.edge]) * self.unit

    def held_out_errors(self, flows: Flows) -> Tensor | None:
        past = _past(flows)
        along = flows.with_values(flows.value / self.unit).select(past).turned(self.turned)
        errors = None if self.gaps is None else self.gaps.held_out_errors(along)
        if errors is None:
            return None
        errors = errors.where(~self.turned[along.edge], -errors) * self.unit
        return torch.full_like(flows.value, torch.nan).masked_scatter(past, errors)

    def describe(self) -> list[str]:
        X = self._flows.to_graph()
        lines = [] if self._sample is None else describe_structure(X, self._sample)
        if self.gaps is not None:
            if not self.gaps.blend.checked:
                lines.append(
                    "There are too few values to check a model on, so gaps are interpolated."
                )
            elif self.gaps.uses_process:
                lines += describe_series(self.gaps.prior, self._flows.dated)
            lines += self.gaps.describe()
        return lines + self.edges.describe()

    def _estimate_past(self, flows: Flows, std: bool) -> Tensor:
        filled = self._filled
        if filled is None or not same_cells(flows, self._flows):
            filled = self._fill_gaps(flows)
        found = filled.value.repeat(3, 1)
        if std and self.gaps is not None and (filled.observed & ~flows.observed).any():
            along, back = flows.turned(self.turned), self.turned[flows.edge]
            ends = torch.stack(self.gaps.interval(along, filled.turned(self.turned).value))
            found[1:] = ends.where(~back, -ends.flip(0))
        if not filled.observed.all():
            whole = self.edges.fill(_snapshots(filled), flows)
            parts = [
                flows.pick(x.T) for x in (whole.mean, whole.lower, whole.upper) if x is not None
            ]
            found = found.where(filled.observed, torch.stack(parts))
        snapshots = _snapshots(flows.with_values(found[0]))
        self._sample = snapshots[:, :: 1 + snapshots.shape[1] // 64].clone()
        return found

    def _fill_gaps(self, flows: Flows) -> Flows:
        """Fill all but the edges that have no values, here or in training."""
        if self.gaps is None:
            return flows
        seen = self.gaps.prior.center.isfinite() | (flows.readings_per_edge > 0)
        cells = ~flows.observed & seen[flows.edge]
        if not cells.any():
            return flows
        along = flows.turned(self.turned)
        found = along.value.masked_scatter(cells, self.gaps.fill(along, cells))
        return along.with_values(found).turned(self.turned)


def _past(flows: Flows) -> Tensor:
    """The cells up to the last step that has a reading."""
    step = flows.grid.step
    return step <= step[flows.observed].max() if flows.observed.any() else step >= 0


def _forecast(past: Flows, future: Flows) -> Tensor:
    assert past.time is not None
    assert future.time is not None
    series = Series.of(past)
    near = NearestReadings.among(series.values.T.isfinite(), series.times)
    whole = replace(series, values=near.interpolate(series.values.T).T.nan_to_num())
    ahead = ((future.time - series.times[-1]) / series.spacing).round().clamp(1, _FARTHEST).long()
    mean, deviation = (
        x[future.edge, ahead - 1] for x in forecast(whole, past.dated, int(ahead.max()))
    )
    return mean + NINETY_PERCENT * deviation * mean.new_tensor([0, -1, 1])[:, None]


def _roughly_filled(flows: Flows) -> Tensor:
    """Snapshots to train on before the gaps can be filled properly."""
    if flows.time is None:
        return _snapshots(flows)
    seen = flows.readings_per_edge > 0
    if seen.all():  # no edge will ever have to be filled from the others alone
        return torch.full((flows.num_edges, 1), torch.nan)
    rough = flows.value.where(flows.observed, LinearInterpolation().predict(flows).mean)
    return _snapshots(flows.with_values(rough).hide(~seen[flows.edge]))


def _snapshots(flows: Flows) -> Tensor:
    """``[edges, steps]``, in which a row is all numbers or, for an edge with none, all NaN."""
    matrix = flows.matrix()
    if (matrix.isnan() & matrix.isfinite().any(0)).any():  # edges keep their own clocks
        between = LinearInterpolation().predict(flows.on_grid()).mean.view_as(matrix)
        matrix = matrix.where(matrix.isfinite() | matrix.isnan().all(0), between)
    return matrix.T
