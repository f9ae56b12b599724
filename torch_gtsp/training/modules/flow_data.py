"""Flows for Lightning: one table or many graphs, split into training, validation and test cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torch_gtsp.data import Flows, InputError
from torch_gtsp.errors import whole_number
from torch_gtsp.inference.signals import additive, check_flows
from torch_gtsp.models import BatchImputer
from torch_gtsp.models.batched import Windows, takes_batches
from torch_gtsp.training.config.instantiate import is_imputation_module
from torch_gtsp.training.modules.sampling import DrawSampler, WindowDataset
from torch_gtsp.training.modules.splits import as_graphs, as_mask, split_graphs

# One table may fit in a single window, and validating after every step would take most of the time.
_LEAST_STEPS_ON_ONE_TABLE = 25


class HeldOut:
    """A table to fill, and the true values of the cells on which the result is scored.

    Attributes:
        given: What the model may see, or ``None`` where a process has no table left.
        truth: For each cell its value if it is scored, and else NaN.
    """

    def __init__(self, given: Flows | None = None, truth: Tensor | None = None) -> None:
        self.given, self.truth = given, truth


class FlowDataModule(LightningDataModule):
    """Splits the observed cells of one table or of many graphs, and hides new ones at every step.

    A training batch is a PyG ``Batch`` of random windows, as ``torch_gtsp.models.BatchImputer``
    describes. Validation predicts its cells from the training cells. Test and prediction see the
    training and validation cells, so test cells reach nothing but the test score.

    Args:
        flows: One ``Flows``, a list of them, or the path of a table.
        batch_size: The windows in a training batch, on each process.
        mask: Picks the test cells: a name from ``torch_gtsp.data.masks``, which hides a fifth, or a
            function ``(flows, generator=)``, or true for each test cell, or ``None`` for no test.
            A list has an entry for each graph.
        validation: The share of the other cells that the mask then picks for validation, or true
            for each validation cell, or a list of those.
        seed: Decides the split and every draw.
        signal: ``"real"``, ``"count"`` or ``"ratio"``. Batches hold the logarithms of ratios.
        train_mask: Picks the cells to hide in each training window, instead of the model.
        steps_per_epoch: By default an epoch covers each graph once. On one table it has at least
            25 steps.

    Attributes:
        graphs: The flows, as a list.
        splits: For each graph, its ``train``, ``validation`` and ``test`` cells.
        training: For each graph, the flows with only their training cells.
    """

    def __init__(
        self,
        flows: Any,
        batch_size: int = 1,
        *,
        mask: Any = "points",
        validation: Any = 0.1,
        seed: int = 0,
        signal: str = "real",
        train_mask: Any = None,
        steps_per_epoch: int | None = None,
    ) -> None:
        super().__init__()
        if isinstance(flows, str) or hasattr(flows, "__fspath__"):
            from torch_gtsp.data.tables import read_table

            flows = read_table(flows).flows
        self.graphs, self.signal = as_graphs(flows), signal
        for graph in self.graphs:
            check_flows(graph, signal)
        self.batch_size = whole_number(batch_size, "batch_size", 1)
        self.seed = whole_number(seed, "seed", 0)
        self.train_mask = None if train_mask is None else as_mask(train_mask)
        if steps_per_epoch is not None:
            steps_per_epoch = whole_number(steps_per_epoch, "steps_per_epoch", 1)
        self.steps_per_epoch = steps_per_epoch
        self.splits = split_graphs(self.graphs, mask, validation, self.seed)
        self.training = [
            graph.hide(~split.train) for graph, split in zip(self.graphs, self.splits, strict=True)
        ]

    def train_dataloader(self) -> Any:
        module = self._module
        if module is not None and not takes_batches(module.model):
            # The model draws from its own copy of the table, and needs only each step's seed.
            return self._sampler([0] * self.batch_size)
        from torch_geometric.loader import DataLoader as GraphLoader

        if module is None:
            tables = [Windows(additive(f, self.signal), BatchImputer()) for f in self.training]
        else:
            tables = [Windows(module.inputs(flows), module.model) for flows in self.training]
        members = [number for number, table in enumerate(tables) for _ in table.starts]
        if len(tables) == 1:
            members = [0] * (math.ceil(len(members) / self.batch_size) * self.batch_size)
        dataset = WindowDataset(tables, self.train_mask)
        # The sampler deals whole batches. Without a generator, the loader would use the global one.
        loader = GraphLoader(
            dataset, batch_size=None, sampler=self._sampler(members), generator=torch.Generator()
        )
        if len(tables) == 1:
            loader.collate_fn = tables[0].collate
        return loader

    def val_dataloader(self) -> Any:
        return self._scored(self.training, [split.validation for split in self.splits])

    def test_dataloader(self) -> Any:
        if not any(split.test.any() for split in self.splits):
            raise InputError("There are no test cells. Give FlowDataModule a mask.")
        return self._scored(self._without_test_cells(), [split.test for split in self.splits])

    def predict_dataloader(self) -> Any:
        given = self._without_test_cells()
        if self._module is None:
            return self._windows(given, [torch.full_like(f.value, torch.nan) for f in given])
        return _sharded([HeldOut(flows) for flows in given], 0, 1)

    @property
    def _module(self) -> Any:
        """The ``ImputationModule`` that is being served, if it is one."""
        module = None if self.trainer is None else self.trainer.lightning_module
        return module if is_imputation_module(module) else None

    @property
    def _process(self) -> tuple[int, int]:
        trainer = self.trainer
        return (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)

    def _sampler(self, members: Sequence[int]) -> DrawSampler:
        steps, (rank, processes) = self.steps_per_epoch, self._process
        if steps is None and len(self.graphs) == 1:
            steps = max(len(members) // (self.batch_size * processes), _LEAST_STEPS_ON_ONE_TABLE)
        position: Callable[[], int] | None = None if self.trainer is None else self._batches_used
        return DrawSampler(members, self.batch_size, steps, self.seed, position, rank, processes)

    def _batches_used(self) -> int:
        assert self.trainer is not None
        return self.trainer.fit_loop.total_batch_idx + 1

    def _without_test_cells(self) -> list[Flows]:
        return [
            graph.hide(split.test) for graph, split in zip(self.graphs, self.splits, strict=True)
        ]

    def _scored(self, given: Sequence[Flows], cells: Sequence[Tensor]) -> Any:
        if not any(scored.any() for scored in cells):
            return []
        truths = [g.value.where(c, torch.nan) for g, c in zip(self.graphs, cells, strict=True)]
        if self._module is None:
            return self._windows(given, truths)
        return _sharded(
            [HeldOut(*each) for each in zip(given, truths, strict=True)], *self._process
        )

    def _windows(self, given: Sequence[Flows], truths: Sequence[Tensor]) -> Any:
        """For a module of the user's: windows that cover the tables, with each target in one."""
        from torch_geometric.loader import DataLoader as GraphLoader

        dataset = WindowDataset([Windows(additive(f, self.signal), BatchImputer()) for f in given])
        members = []
        for table, flows, truth in zip(dataset.tables, given, truths, strict=True):
            target = additive(flows.with_values(truth), self.signal).matrix().T
            for start in table.starts:
                member, steps = table.at(start), slice(start, start + table.steps)
                member.target = target[:, steps].clone()
                target[:, steps] = torch.nan
                members.append(dataset.padded(member))
        return GraphLoader(members, self.batch_size, generator=torch.Generator())


def _sharded(tables: list[HeldOut], rank: int, processes: int) -> DataLoader[HeldOut]:
    """Each table goes to one process. All must take as many steps, so some end on empty ones."""
    padded: Any = tables + [HeldOut()] * (-len(tables) % processes)
    sampler: DistributedSampler[int] = DistributedSampler(padded, processes, rank, shuffle=False)
    return DataLoader(padded, batch_size=None, sampler=sampler, generator=torch.Generator())
