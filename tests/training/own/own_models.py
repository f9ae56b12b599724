"""Models from outside the package, as a user would write them."""

import os
import signal
from pathlib import Path

import torch

from torch_gtsp.models import Estimate, Imputer


class Smoother(torch.nn.Module):
    """A plain module that looks along time."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Conv1d(2, hidden, 5, padding=2),
            torch.nn.Dropout(0.05),
            torch.nn.Tanh(),
            torch.nn.Conv1d(hidden, 1, 1),
        )

    def forward(self, x, X):
        return self.layers(x.permute(1, 2, 0)).permute(2, 0, 1)


class Level(Imputer):
    """Learns one number. It can note each step in a folder, and be stopped at one."""

    def __init__(self, steps: int = 20, notes: str | None = None) -> None:
        super().__init__()
        self.steps, self.learning_rate, self.notes = steps, 0.1, notes

    def prepare(self, flows):
        self.level = torch.nn.Parameter(torch.randn((), dtype=torch.float64))
        self.unused = torch.nn.Parameter(torch.ones(()))
        self.values = flows.value[flows.observed]
        self.unpicklable = lambda: None

    def loss(self, step, generator):
        how, _, when = os.environ.get("STOP_TRAINING", "").partition("@")
        if when == str(step):
            os.kill(os.getpid(), getattr(signal, how))
        drawn = torch.randint(len(self.values), (8,), generator=generator)
        if self.notes:
            with Path(self.notes, f"{os.getpid()}.txt").open("a") as file:
                print(step, self.level.item(), drawn.tolist(), sep=";", file=file)
        return (self.level - self.values[drawn] + 0.01 * torch.randn(8)).square().mean()

    def predict(self, flows, *, std=False):
        return Estimate(self.level.expand(len(flows.value)))
