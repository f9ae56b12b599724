"""The loss of one training step: the model's own, or the user's applied to the model's estimate."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_gtsp.data import Flows, InputError
from torch_gtsp.models import Imputer, typical_size
from torch_gtsp.models.holdout import TRAINING_SHARE, gap_length, hold_out

if TYPE_CHECKING:
    from torch_gtsp.pyg import ComplexData

Loss = Callable[..., Tensor]


def loss_on_batch(loss: Loss, prediction: Tensor, batch: ComplexData) -> Tensor:
    """``loss`` on the hidden cells, or on the whole filled signal if it takes the complex too."""
    filled = (batch.flow.where(~batch.flow.isnan(), prediction) / batch.scale).to(prediction.dtype)
    target = (batch.target / batch.scale).to(prediction.dtype)
    if _takes_complex(loss):
        return loss(filled, target, batch.complex)
    hidden = ~target.isnan()
    return loss(filled[hidden], target[hidden]) if hidden.any() else 0 * prediction.sum()


def loss_on_table(loss: Loss, model: Imputer, flows: Flows, generator: torch.Generator) -> Tensor:
    """``loss`` for a model that takes no batches, through its prediction of the whole table."""
    from torch_gtsp.pyg import ComplexData

    hidden = hold_out(flows, generator, TRAINING_SHARE, gap_length(flows))
    given = flows.hide(hidden)
    estimate = model.predict(given).mean
    if not estimate.requires_grad:
        raise InputError(
            f"{type(model).__name__}.predict has no gradient, so the model can only be trained on "
            "its own loss. Leave out loss=."
        )
    prediction = estimate.new_zeros(flows.num_edges, len(flows.grid.times))
    prediction[flows.edge, flows.grid.step] = estimate
    batch = ComplexData(
        complex=flows.to_complex(fill_triangles=True),
        flow=given.matrix().T,
        target=flows.hide(~hidden).matrix().T,
        scale=torch.tensor(typical_size(flows.value), dtype=torch.float64),
    )
    return loss_on_batch(loss, prediction, batch.to(prediction.device))


def _takes_complex(loss: Loss) -> bool:
    arguments = inspect.signature(getattr(loss, "forward", loss)).parameters.values()
    needed = [a for a in arguments if a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD]
    return len(needed) > 2
