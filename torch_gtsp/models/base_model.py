"""The model whose fill a network corrects."""

from __future__ import annotations

from itertools import count
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.errors import InputError
from torch_gtsp.models import baselines
from torch_gtsp.models.base import Imputer
from torch_gtsp.models.default import HodgePrior
from torch_gtsp.models.schedule import minimize
from torch_gtsp.models.total_variation import LeastVariation

_NAMED: dict[str, type[Imputer]] = {
    "edge_mean": baselines.EdgeMean,
    "linear": baselines.LinearInterpolation,
    "time_of_day": baselines.TimeOfDay,
    "divergence_free": baselines.DivergenceFree,
    "curl_free": baselines.CurlFree,
    "line_graph": baselines.LineGraph,
    "total_variation": LeastVariation,
    "hodge_prior": HodgePrior,
}


class BaseModel:
    """Trains a model when its fill is first asked for, unless a stored state has come by then.

    It is no module, so the network's optimiser leaves it alone.
    """

    def __init__(self, model: str | Imputer) -> None:
        if not (isinstance(model, Imputer) or (isinstance(model, str) and model in _NAMED)):
            raise InputError(
                f"base must be an Imputer or one of {', '.join(_NAMED)}, not {model!r}."
            )
        self.model, self._is_trained = _NAMED[model]() if isinstance(model, str) else model, False

    def prepare(self, flows: Flows, signal: str, transfers: bool) -> None:
        model = self.model
        if transfers and not (model.transfers or type(model).prepare is Imputer.prepare):
            raise InputError(f"{type(model).__name__} learns one graph, so it is no base for many.")
        model.signal, self._is_trained = signal, False
        model.prepare(flows)

    def __call__(self, flows: Flows) -> Tensor:
        with torch.no_grad():
            return self._trained().predict(flows).with_readings(flows).mean

    def state_dict(self) -> dict[str, Any]:
        return dict(self._trained().state_dict())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state)
        self._is_trained = True

    def _trained(self) -> Imputer:
        model, step = self.model, count()
        if not self._is_trained:
            with torch.random.fork_rng([]), torch.inference_mode(False):
                torch.default_generator.manual_seed(0)
                if type(model).loss is not Imputer.loss and list(model.parameters()):
                    steps, rate = model.steps, model.learning_rate
                    minimize(model.train(), lambda draw: model.loss(next(step), draw), steps, rate)
                model.eval().finish()
            self._is_trained = True
        return model.eval()
