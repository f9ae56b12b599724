"""The default schedule of the learning rate, and a plain loop that follows it."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_gtsp.errors import InputError, whole_number
from torch_gtsp.models.base import Report, silent


class WarmupCosine(LRScheduler):
    """Raises the learning rate in a straight line, while a cosine takes it to zero at the end.

    Args:
        optimizer: The optimiser, whose rate is the peak.
        total_steps: The step at which the rate reaches zero. It may be changed during training.
        warmup: The share of the steps over which the rate rises.
    """

    def __init__(self, optimizer: Optimizer, total_steps: int, warmup: float = 0.05) -> None:
        if not 0 <= warmup <= 1:
            raise InputError(f"warmup must be a share from 0 to 1, but is {warmup}.")
        self.total_steps, self.warmup = whole_number(total_steps, "total_steps", 1), warmup
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        step, total = self.last_epoch, self.total_steps
        rise = min((step + 1) / max(math.ceil(self.warmup * total), 1), 1)
        decay = (1 + math.cos(math.pi * min(step / total, 1))) / 2
        return [peak * rise * decay for peak in self.base_lrs]


@torch.enable_grad()
def minimize(
    module: torch.nn.Module,
    loss: Callable[[torch.Generator], Tensor],
    steps: int,
    learning_rate: float,
    report: Report = silent,
) -> None:
    """Take steps of Adam on a random ``loss``, for a part of a model that needs no trainer."""
    optimizer = torch.optim.Adam(module.parameters(), learning_rate, foreach=True)
    schedule, generator = WarmupCosine(optimizer, max(steps, 1)), torch.Generator().manual_seed(0)
    for step in range(steps):
        optimizer.zero_grad()
        loss(generator).backward()
        optimizer.step()
        schedule.step()
        report("Training", (step + 1) / steps)
