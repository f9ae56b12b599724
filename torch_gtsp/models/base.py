"""What the training loop asks of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.data.estimate import Estimate
from torch_gtsp.data.flows import Flows

Report = Callable[[str, float], None]  # told the name of some work, and the share that is done

CHECKPOINT_FORMAT = 3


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
        transductive: Whether it will fill only the table that it is trained on, until
            ``generalize`` is called. The loop sets it before ``prepare``.
        screens: Whether it should learn only from the readings that ``screen`` trusts.
        arguments: The plain arguments with which it was made. A checkpoint stores them.
        prepared: Whether ``prepare`` has run. A model that calls ``check_prepared`` sets it.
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
    screens = False
    rescales = False
    mixed_precision = False
    prepared = False
    checkpoint_format = CHECKPOINT_FORMAT
    _made_from: dict[str, Any] | None = None  # its config, which a checkpoint keeps

    def __init__(self) -> None:
        super().__init__()
        self.report: Report = silent
        self.arguments: dict[str, Any] = {}

    def prepare(self, flows: Flows) -> None:
        """Make the parameters, and keep what training needs. ``flows`` has training cells only."""

    def loss(self, step: int, generator: torch.Generator) -> Tensor:
        """The loss on one random draw from the training cells, made with ``generator``."""
        raise NotImplementedError(f"{type(self).__name__} has nothing to train.")

    def finish(self) -> None:
        """Do whatever follows the last optimiser step."""

    def generalize(self, steps: int | None = None) -> None:
        """Fit what a ``transductive`` model left out, with no change to its own table's fill.

        A model that doesn't override this is never transductive when it is to be kept.
        ``steps`` is the number of optimiser steps, if the user has set it.
        """

    @abstractmethod
    def predict(self, flows: Flows, *, std: bool = False) -> Estimate:
        """Estimate each cell of ``flows`` from its observed cells. Only empty cells are used."""

    def context_steps(self) -> int | None:
        """The steps on each side of a gap that a trained model needs, or ``None`` for all."""
        return None

    def held_out_errors(self, flows: Flows) -> Tensor | None:
        """Its errors on cells of ``flows`` that it has held out already, with NaN in the others."""
        return None

    def describe(self) -> list[str]:
        """What was learned, in a few plain lines."""
        return []

    def check_prepared(self) -> None:
        """Raise unless ``prepare`` has run."""
        if not self.prepared:
            raise RuntimeError(
                f"This {type(self).__name__} is untrained. Pass it to torch_gtsp.training.fit."
            )


def silent(work: str, done: float) -> None:
    """A report of progress that goes nowhere."""
