"""Which graphs each training step sees, and the seed of its random draw."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset, DistributedSampler

from torch_gtsp.errors import InputError
from torch_gtsp.models.batched import BY_STEP, Mask, Windows

if TYPE_CHECKING:
    from torch_gtsp.pyg import ComplexData


class Draw(NamedTuple):
    """One batch, before it is made: a seed, and the graph of each member."""

    seed: int
    graphs: tuple[int, ...]


def step_seed(seed: int, rank: int, step: int) -> int:
    """The seed of one step on one process. Nothing else goes into it, so a run can resume."""
    return int(_seeds(seed, rank, 1 << step.bit_length())[step])


@lru_cache(maxsize=4)
def _seeds(seed: int, rank: int, count: int) -> np.ndarray:
    return np.random.SeedSequence([seed, rank]).generate_state(count)


class DrawSampler(DistributedSampler[Any]):
    """An endless series of draws, of which each epoch is the next stretch.

    It passes over the members again and again, in a new order each time, and deals each pass out
    to the processes. Lightning would put its own sampler in place of any other class.

    Args:
        members: For each member of a pass, the number of its graph.
        batch_size: The most members in a draw.
        steps: The draws in an epoch. By default they make one pass.
        seed: Decides the orders and the seeds.
        position: Says how many draws have been used.
        rank: This process.
        processes: How many there are.
    """

    def __init__(
        self,
        members: Sequence[int],
        batch_size: int,
        steps: int | None,
        seed: int,
        position: Callable[[], int] | None,
        rank: int,
        processes: int,
    ) -> None:
        super().__init__(members, processes, rank, seed=seed)  # type: ignore[arg-type]
        self._members, self._batch_size, self._position = members, batch_size, position
        self._per_pass = math.ceil(len(members) / (batch_size * processes))
        self._steps, self._used = steps or self._per_pass, 0

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Draw]:
        first = self._used if self._position is None else self._position()
        self._used += self._steps
        for step in range(first, first + self._steps):
            number, place = divmod(step, self._per_pass)
            if place == 0 or step == first:
                order = np.random.default_rng([self.seed, number]).permutation(self._members)
            start = (place * self.num_replicas + self.rank) * self._batch_size % len(order)
            graphs = tuple(order[start : start + self._batch_size].tolist())
            yield Draw(step_seed(self.seed, self.rank, step), graphs)


class WindowDataset(Dataset[list["ComplexData"]]):
    """The members of a batch for each ``Draw``: random windows, with some values hidden."""

    def __init__(self, tables: Sequence[Windows], mask: Mask | None = None) -> None:
        self.tables, self._mask = tables, mask
        self._steps = max(table.steps for table in tables)
        for number, table in enumerate(tables):
            if table.shapes != tables[0].shapes:
                raise InputError(
                    f"Graphs of a batch must have the same features, but graph 0 has "
                    f"{tables[0].shapes}, and graph {number} has {table.shapes}."
                )

    def __len__(self) -> int:
        return sum(len(table.starts) for table in self.tables)

    def __getitem__(self, draw: Draw | int) -> list[ComplexData]:
        if isinstance(draw, int):  # from overfit_batches, which wants the same batches every epoch
            draw = Draw(draw, (draw % len(self.tables),))
        generator = torch.Generator().manual_seed(draw.seed)
        return [self.padded(self.tables[at].draw(generator, self._mask)) for at in draw.graphs]

    def padded(self, member: ComplexData) -> ComplexData:
        """The member with empty steps at its end, so that all have as many."""
        if lacking := self._steps - member.flow.shape[1]:
            for name in filter(member.__contains__, BY_STEP):
                member[name] = torch.nn.functional.pad(member[name], (0, lacking), value=torch.nan)
        return member
