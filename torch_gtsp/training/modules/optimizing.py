"""The optimiser and the scheduler of a Lightning module, from the functions that make them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_gtsp.models.schedule import WarmupCosine


def optimizer_and_scheduler(module: Any, steps: int, usual_rate: float) -> dict[str, Any]:
    """For ``configure_optimizers``, from ``optimizer``, ``scheduler`` and ``learning_rate``."""
    parameters = [p for p in module.parameters() if p.requires_grad]
    make: Any = module.optimizer or partial(torch.optim.Adam, foreach=True)
    optimizer = make(parameters, **_lacking(make, {"lr": usual_rate}))
    if module.learning_rate is not None:
        for group in optimizer.param_groups:
            group["lr"] = module.learning_rate
    make = module.scheduler or WarmupCosine
    scheduler = make(optimizer, **_lacking(make, dict.fromkeys(("total_steps", "T_max"), steps)))
    if isinstance(scheduler, ReduceLROnPlateau):
        scheduler = {"scheduler": scheduler, "monitor": "val/error"}
    elif not isinstance(scheduler, Mapping):
        scheduler = {"scheduler": scheduler, "interval": "step"}
    return {"optimizer": optimizer, "lr_scheduler": scheduler}


def _lacking(make: Callable[..., Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``values`` that a class or a partial takes, and was not given."""
    if not isinstance(make, type | partial):
        return {}
    taken = inspect.signature(make).parameters.keys() - getattr(make, "keywords", {}).keys()
    return {name: value for name, value in values.items() if name in taken}
