"""Graphs to classify for Lightning, split into those for training, validation and test."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset
from torch_geometric.data import Batch

from torch_gtsp.errors import InputError, whole_number
from torch_gtsp.training.modules.sampling import Draw, DrawSampler


class GraphDataModule(LightningDataModule, Dataset[Any]):
    """Splits PyG graphs so that each class has about its share in each part.

    Args:
        graphs: The graphs, each with its class in ``y``.
        batch_size: The graphs in a batch, on each process.
        test: The share of the graphs that is kept for the test.
        validation: The share of the others that is kept for validation.
        seed: Decides the batches, and the split unless ``split_seed`` does.
        split_seed: Decides the split.

    Attributes:
        classes: The class of each graph.
        parts: The numbers of the ``"train"``, ``"validation"`` and ``"test"`` graphs.
    """

    def __init__(
        self,
        graphs: Sequence[Any],
        batch_size: int = 32,
        *,
        test: float = 0.1,
        validation: float = 0.1,
        seed: int = 0,
        split_seed: int | None = None,
    ) -> None:
        super().__init__()
        self.graphs, self.seed = list(graphs), seed
        self.batch_size = whole_number(batch_size, "batch_size", 1)
        labels = [getattr(graph, "y", None) for graph in self.graphs]
        if any(not torch.is_tensor(y) or y.shape != (1,) or y.is_floating_point() for y in labels):
            raise InputError(
                "Each graph must have its class in y, as one whole number of shape [1]."
            )
        self.classes = torch.cat([graph.y for graph in self.graphs])
        generator = torch.Generator().manual_seed(seed if split_seed is None else split_seed)
        rest = torch.randperm(len(labels), generator=generator)
        rest, self.parts = rest[self.classes[rest].argsort(stable=True)], {}
        for name, share in {"test": test, "validation": validation}.items():
            if not (isinstance(share, int | float) and 0 <= share < 1):
                raise InputError(f"The {name} share must be at least 0 and below 1, not {share!r}.")
            taken = (share * torch.arange(len(rest) + 1)).round().diff() > 0
            self.parts[name], rest = rest[taken].tolist(), rest[~taken]
        self.parts = {"train": rest.tolist(), **self.parts}

    def train_dataloader(self) -> Any:
        trainer: Any = self.trainer
        place: Any = None, 0, 1
        if trainer is not None:
            place = self._batches_used, trainer.global_rank, trainer.world_size
        sampler = DrawSampler(self.parts["train"], self.batch_size, None, self.seed, *place)
        return DataLoader(
            self, None, sampler=sampler, collate_fn=_as_it_is, generator=torch.Generator()
        )

    def val_dataloader(self) -> Any:
        return self._in_order("validation")

    def test_dataloader(self) -> Any:
        return self._in_order("test")

    def __getitem__(self, draw: Draw) -> Any:
        return Batch.from_data_list([self.graphs[number] for number in draw.graphs])

    def _batches_used(self) -> int:
        assert self.trainer is not None
        return self.trainer.fit_loop.total_batch_idx + 1

    def _in_order(self, part: str) -> Any:
        graphs: Any = [self.graphs[number] for number in self.parts[part]]
        return DataLoader(
            graphs, self.batch_size, collate_fn=Batch.from_data_list, generator=torch.Generator()
        )


def _as_it_is(batch: Any) -> Any:
    return batch
