"""A network of the library's filters, trained with the Hodge-learning loss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_gtsp.data import Flows
from torch_gtsp.data.estimate import Estimate
from torch_gtsp.data.scaling import never_negative
from torch_gtsp.errors import whole_number
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.filter_net.inputs import (
    CONTEXT,
    PREDICTORS,
    SIGNALS,
    Inputs,
    inputs_of,
)
from torch_gtsp.models.filter_net.solve import SpatialSolve
from torch_gtsp.models.holdout import TRAINING_SHARE, gap_length, hold_out
from torch_gtsp.models.interpolation import NearestReadings
from torch_gtsp.nn import ChangeOfCoefficient, HodgeLearningLoss, LaplacianPolynomial, Subdivision
from torch_gtsp.topology import CellComplex

_LOCAL_FILTERS = "polynomial", "coefficient", "subdivision"
_FILTERS = *_LOCAL_FILTERS, "solve"
_SLOTS_PER_STEP = 2**13
_EMBEDDING, _GATE_WIDTH = 4, 16


@dataclass(frozen=True)
class _Draw:
    number: int
    held: Tensor
    inputs: Inputs


class FilterNet(Imputer):
    """Learns to correct a linear interpolation, by restoring observed cells that it hides.

    The correction is a sum of filtered predictors, such as the part of the interpolation that is
    not a gradient. Gates between the filters weigh each cell by its edge and by how far it is from
    a reading. Nothing else is nonlinear, so the correction scales with the flows.

    Args:
        filters: The kinds of filter in each block. ``"polynomial"`` passes signals between edges,
            ``"coefficient"`` maps each edge's values at nearby times, and ``"subdivision"`` is a
            polynomial on the complex with every edge halved. ``"solve"`` comes once, before the
            blocks, and carries each step's readings to all its edges by ``HodgeSolve``.
        channels: The number of signals on each edge.
        blocks: The number of blocks. Every other one ignores the direction of the edges.
        degree: The degree of the polynomials.
        harmonic_weight: The price of the correction's harmonic part in the loss, against the
            misfit, both as root mean squares. Zero leaves a plain fit.
        steps: How many optimiser steps to take.
        learning_rate: Adam's peak learning rate.
    """

    hint_scale: Tensor  # of the predictors; checkpoints store it under this name
    error_scale: Tensor

    def __init__(
        self,
        filters: Sequence[str] = _LOCAL_FILTERS,
        *,
        channels: int = 8,
        blocks: int = 3,
        degree: int = 2,
        harmonic_weight: float = 0.05,
        steps: int = 400,
        learning_rate: float = 1e-2,
    ) -> None:
        super().__init__()
        if not isinstance(filters, Sequence) or not all(name in _FILTERS for name in filters):
            raise ValueError(
                f"filters must be a list of {', '.join(_FILTERS)}, but is {filters!r}."
            )
        given = {"channels": channels, "blocks": blocks, "degree": degree}
        sizes = {name: whole_number(size, name, 1) for name, size in given.items()}
        channels, blocks, degree = sizes.values()
        steps = whole_number(steps, "steps", 0)
        if not learning_rate > 0:
            raise ValueError(f"learning_rate must be positive, but is {learning_rate}.")
        if not harmonic_weight >= 0:
            raise ValueError(f"harmonic_weight must be 0 or more, but is {harmonic_weight}.")
        self.arguments = {
            "filters": list(map(str, filters)),
            **sizes,
            "harmonic_weight": float(harmonic_weight),
            "steps": steps,
            "learning_rate": float(learning_rate),
        }
        self.filters, self.harmonic_weight = tuple(filters), harmonic_weight
        self.steps, self.learning_rate = steps, learning_rate
        self.context = nn.Linear(CONTEXT + _EMBEDDING, _GATE_WIDTH)
        self.solve = SpatialSolve(_GATE_WIDTH) if "solve" in self.filters else None
        predictors = PREDICTORS + (0 if self.solve is None else 2 * SIGNALS)
        self.lift = nn.Linear(predictors, channels, bias=False)
        self.blocks = nn.ModuleList(
            _Block(self.filters, channels, degree, signed=index % 2 == 0, lag=3**index)
            for index in range(blocks)
        )
        # The network starts as the interpolation itself.
        self.readout = nn.Linear(_GATE_WIDTH, predictors + channels)
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)

    def prepare(self, flows: Flows) -> None:
        flows.check_on_edges("FilterNet")
        self._flows, self._target, self._gap = flows, flows.matrix(), gap_length(flows)
        self._complex, self.prepared = flows.to_complex(fill_triangles=True), True
        self._window = max(_SLOTS_PER_STEP // flows.num_edges, 32)
        self._seed = int(torch.randint(2**31, ()))
        self._draw = self._make_draw(0)
        self.embedding = nn.Parameter(torch.zeros(flows.num_edges, _EMBEDDING))
        held, inputs = self._draw.held, self._draw.inputs
        size = _root_mean_square(self._target.nan_to_num().flatten())
        error = _root_mean_square((self._target - inputs.base)[held])
        predictors = _root_mean_square(inputs.predictors.flatten(0, 1).double())
        # A predictor that is only rounding noise must not be blown up to the size of the others.
        self.register_buffer("hint_scale", torch.where(predictors > 1e-6 * size, 1 / predictors, 0))
        self.register_buffer("error_scale", error * (error > 1e-12 * size))
        # Only the held cells count in the misfit, but all count in the harmonic part.
        weight = self.harmonic_weight * float(held.double().mean().sqrt())
        self._objective = HodgeLearningLoss(fidelity=1.0, harmonic_weight=weight)

    def loss(self, step: int, generator: torch.Generator) -> Tensor:
        # Inputs cover the whole table, so one draw serves about as many steps as it has windows.
        number = step // max(len(self._target) // self._window, 4)
        if self._draw.number != number:
            self._draw = self._make_draw(number)
        held, inputs = self._draw.held, self._draw.inputs
        window = self._random_window(held, generator)
        correction = self._correct(inputs, window)
        if not correction.isfinite().all():
            return correction.sum()  # which the loop reports as divergence
        wanted = ((self._target[window] - inputs.base[window]) / float(self.error_scale or 1)).T
        mask = held[window].T.to(correction.device)
        loss: Tensor = self._objective(correction.T, wanted.to(correction), self._complex, mask)
        return loss / math.sqrt(int(held.sum()) * len(correction) / len(held) + 1)

    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        self.check_prepared()
        inputs = inputs_of(flows, self._complex.to("cpu"))
        estimate, margin = inputs.base.clone(), self._window // 4
        for start in range(0, len(estimate), 2 * margin):
            first = max(start - margin, 0)
            correction = self._correct(inputs, slice(first, start + 3 * margin))
            kept = correction[start - first :][: 2 * margin]
            estimate[start : start + 2 * margin] += (self.error_scale * kept.double()).cpu()
        if never_negative(flows.value):
            estimate = estimate.clamp_min(0)
        return Estimate(flows.pick(estimate))

    def describe(self) -> list[str]:
        count = sum(parameter.numel() for parameter in self.parameters())
        return [
            f"A network of {count:,} parameters, with filters: {', '.join(self.filters) or 'none'}."
        ]

    def _make_draw(self, number: int) -> _Draw:
        flows, generator = self._flows, torch.Generator().manual_seed(self._seed + number)
        rest = flows.hide(hold_out(flows, generator, TRAINING_SHARE, self._gap))
        inputs = inputs_of(rest, self._complex.to("cpu"))
        return _Draw(number, ~self._target.isnan() & ~inputs.known, inputs)

    def _random_window(self, held: Tensor, generator: torch.Generator) -> slice:
        """A window around a held cell, so that no step is spent where nothing was observed."""
        middle = int(torch.multinomial(held.sum(1) + 1e-9, 1, generator=generator))
        start = max(min(middle - self._window // 2, len(held) - self._window), 0)
        return slice(start, start + self._window)

    def _correct(self, inputs: Inputs, window: slice) -> Tensor:
        like = self.embedding
        self._complex = self._complex.to(like.device)
        known = inputs.known[window].to(like.device)
        predictors = inputs.predictors[window].to(like) * self.hint_scale.to(like)
        # Where an edge is one cell, its own parameters could only learn that cell by heart.
        has_history = inputs.known.any(0).to(like.device) & (len(inputs.known) > 1)
        embedding = (self.embedding * has_history[:, None]).expand(len(known), -1, -1)
        context = self.context(torch.cat([inputs.context[window].to(like), embedding], -1)).tanh()
        if self.solve is not None:
            signals = inputs.signals(window) / float(self.error_scale or math.inf)
            moves = self.solve(signals.to(like), context, known, self._complex)
            predictors = torch.cat([predictors, moves], -1)
        near = NearestReadings.among(known, inputs.times[window].to(like.device))
        x = self.lift(predictors)
        for block in self.blocks:
            x = x + block(x, context, near, self._complex)
        correction: Tensor = (torch.cat([predictors, x], -1) * self.readout(context)).sum(-1)
        return correction * ~known


class _Block(nn.Module):
    """Gate, filter, and gate again. Half of the result is made to vanish at the readings."""

    def __init__(
        self, filters: Sequence[str], channels: int, degree: int, *, signed: bool, lag: int
    ) -> None:
        super().__init__()
        self.lag = lag
        self.gates = nn.Linear(_GATE_WIDTH, 2 * channels)
        self.polynomial = self.coefficient = self.fine = None
        if "polynomial" in filters:
            self.polynomial = LaplacianPolynomial(
                channels, channels, degree, basis="chebyshev", separate=signed, signed=signed
            )
        if "coefficient" in filters:
            self.coefficient = ChangeOfCoefficient(f"R^{3 * channels}", f"R^{channels}", learn=True)
        if "subdivision" in filters:
            self.halve = Subdivision("edge")
            self.fine = LaplacianPolynomial(
                channels, channels, degree, basis="chebyshev", signed=signed
            )

    def forward(self, x: Tensor, context: Tensor, near: NearestReadings, X: CellComplex) -> Tensor:
        before, after = self.gates(context).sigmoid().chunk(2, -1)
        y = x = 2 * before * x
        if self.coefficient is not None:
            step = torch.arange(len(x), device=x.device)
            earlier, later = (step - self.lag).clamp_min(0), (step + self.lag).clamp_max(len(x) - 1)
            lagged = [x.index_select(0, earlier), x, x.index_select(0, later)]
            x = x + self.coefficient(torch.cat(lagged, -1)) / 2
            y = x
        if self.polynomial is not None:
            y = self.polynomial(x, X)
        if self.fine is not None:
            y = y + self.halve.pool(self.fine(*self.halve(x, X)), X) / 2
        # What an edge's own readings explain is in the interpolation. Only the rest can add to it.
        plain, residual = y.tensor_split(2, -1)
        residual = residual - near.interpolate(residual) * near.found[..., None]
        return torch.cat([plain, residual], -1).mul(after)


def _root_mean_square(x: Tensor) -> Tensor:
    return (x.square().sum(0) / max(len(x), 1)).sqrt()
