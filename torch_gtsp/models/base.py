"""What the training loop asks of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torch_gtsp._dispatch.records import TensorRecord
from torch_gtsp.data.flows import Flows

Report = Callable[[str, float], None]  # told the name of some work, and the share that is done

CHECKPOINT_FORMAT = 2

# A normal error stays within this many standard deviations nine times in ten.
NINETY_PERCENT = NormalDist().inv_cdf(0.95)


@dataclass(frozen=True)
class Estimate(TensorRecord):
    """A value for every cell, and how sure the model is of it.

    Attributes:
        mean: The value of each cell.
        std: Its standard deviation, if the model knows one.
        lower: The lower end of a 90% interval, which need not be symmetric about ``mean``.
        upper: Its upper end. A model gives both ends or neither.
    """

    mean: Tensor
    std: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None


class Imputer(torch.nn.Module, ABC):
    """A model that fills the empty cells of ``torch_gtsp.data.Flows``.

    The loop calls ``prepare``, takes ``steps`` optimiser steps on ``loss``, calls
    ``finish``, and then ``predict``. All that a model learns is in its ``state_dict``,
    whose shapes depend on the network and on whether there are times, never on the values. So a
    stored model is restored by ``prepare`` on new flows, then ``load_state_dict``.

    Attributes:
        steps: How many optimiser steps to take, if there is a ``loss``. The default is 1,000.
            ``prepare`` may set it, and 0 says that there is nothing to learn. ``loss`` may lower
            it, to end early: the learning rate then decays to that step.
        learning_rate: Adam's peak learning rate, by default 0.01. ``prepare`` may set it.
        signal: ``"real"``, ``"count"``, or ``"ratio"``, in which case the flows are logarithms.
            The loop sets it before ``prepare``.
        transfers: Whether nothing that it learns is tied to a graph, so that it can fill any.
        transductive: Whether it will fill only the table that it is trained on. The loop sets it
            before ``prepare``.
        mixed_precision: Whether its loss may run under autocast, if the trainer asks for that.
        rescales: Whether it brings flows of any size to a scale of its own. If not, flows beyond
            1e12 or below 1e-12 reach it in another unit.
        checkpoint_format: The format of its stored state. Loading an older file sets this before
            ``prepare``, and a load hook that converts the state sets it back.
        report: Told the name of any long piece of work, and the share of it that is done.
    """

    steps = 1000
    learning_rate = 1e-2
    signal = "real"
    transfers = False
    transductive = False
    rescales = False
    mixed_precision = False
    checkpoint_format = CHECKPOINT_FORMAT

    def __init__(self) -> None:
        super().__init__()
        self.report: Report = silent
        # The arguments with which a checkpoint makes one of the library's models again.
        self._arguments: dict[str, Any] = {}

    def prepare(self, flows: Flows) -> None:
        """Make the parameters, and keep what training needs. ``flows`` has training cells only."""

    def loss(self, step: int, generator: torch.Generator) -> Tensor:
        """The loss on one random draw from the training cells, made with ``generator``."""
        raise NotImplementedError(f"{type(self).__name__} has nothing to train.")

    def finish(self) -> None:
        """Do whatever follows the last optimiser step."""

    @abstractmethod
    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        """Estimate each cell of ``flows`` from its observed cells. Only empty cells are used."""

    def describe(self) -> list[str]:
        """What was learned, in a few plain lines."""
        return []

    def _check_prepared(self) -> None:
        if not hasattr(self, "_flows"):
            raise RuntimeError(
                f"This {type(self).__name__} is untrained. Pass it to torch_gtsp.training.fit."
            )


def silent(work: str, done: float) -> None:
    """A report of progress that goes nowhere."""
