"""Mini-batches of one large complex."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torch_gtsp._dispatch.records import TensorRecord
from torch_gtsp.errors import whole_number
from torch_gtsp.topology.builders import chosen_cells
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.neighbourhood import Neighbourhoods


@dataclass(frozen=True, eq=False)
class CellBatch(TensorRecord):
    """A sub-complex round some seed cells.

    Attributes:
        complex: The sub-complex, with the weights and the spectral bounds of the whole.
        cells: The number in the whole complex of each of its k-cells, with the seeds first.
        batch_size: How many seeds there are.
        indices: What ``cells`` is for dimension k, for each dimension from 0 up.
    """

    complex: CellComplex
    cells: Tensor
    batch_size: int
    indices: tuple[Tensor, ...]


class CellLoader(DataLoader[int]):
    """Yields each batch of seed cells with all that lies within some hops of them.

    A hop goes from a k-cell to those that share a face or a coface with it. Filters whose degrees
    add up to at most ``hops`` give the seeds what they would on the whole complex.

    If a process group exists when the loader is made, each process gets its own share of the
    seeds, reshuffled every epoch. A few are repeated to make the shares equal.

    Args:
        X: The complex, or a bare ``edge_index``. Its weights are read once, as constants.
        k: The dimension of the seeds.
        hops: How far to go from them.
        batch_size: How many seeds a batch has.
        shuffle: Draw the seeds in a new order every epoch.
        seeds: The k-cells to use, as indices or a mask. By default, all.
        distributed: ``False`` gives every process all the seeds.
        **kwargs: Those of torch's ``DataLoader``, such as ``num_workers``. A ``sampler`` picks
            places in ``seeds``.

    Examples:
        >>> path = CellComplex.from_simplices([(i, i + 1) for i in range(9)])
        >>> batch = next(iter(CellLoader(path, hops=2, seeds=[4])))
        >>> batch.cells, batch.complex.shape
        (tensor([4, 3, 5, 2, 6]), (6, 5))
    """

    def __init__(
        self,
        X: CellComplex | Tensor,
        k: int = 1,
        hops: int = 1,
        batch_size: int = 1,
        shuffle: bool | None = False,
        *,
        seeds: Tensor | Sequence[int] | None = None,
        distributed: bool = True,
        **kwargs: Any,
    ) -> None:
        # Lightning makes a loader again from the attributes that are named as its arguments.
        self.X, self.k, self.hops = as_complex(X), k, whole_number(hops, "hops", 0)
        self.seeds, self.distributed = seeds, distributed
        self.X.check_dimension(k)
        chosen = None if seeds is None else chosen_cells(seeds, self.X, k, "seeds").cpu()
        places: Any = range(self.X.shape[k] if chosen is None else len(chosen))
        kwargs.pop("dataset", None)
        if not isinstance(kwargs.pop("collate_fn", None), _Collate | None):
            raise TypeError("CellLoader makes its own batches, and takes no collate_fn.")
        sampled = kwargs.get("sampler") is not None or kwargs.get("batch_sampler") is not None
        group = torch.distributed.is_available() and torch.distributed.is_initialized()
        if distributed and group and not sampled:
            kwargs["sampler"], shuffle = _Shares(places, shuffle=bool(shuffle)), False
        collate = _Collate(Neighbourhoods(self.X, k), self.hops, chosen)
        super().__init__(places, batch_size, shuffle, collate_fn=collate, **kwargs)


@dataclass(frozen=True)
class _Collate:
    neighbourhoods: Neighbourhoods
    hops: int
    seeds: Tensor | None

    def __call__(self, places: Sequence[int]) -> CellBatch:
        # A sampler may repeat a place, and a complex can't repeat a cell.
        seeds = torch.tensor(list(dict.fromkeys(map(int, places))), dtype=torch.long)
        seeds = seeds if self.seeds is None else self.seeds[seeds]
        X, indices = self.neighbourhoods.around(seeds, self.hops)
        return CellBatch(X, indices[self.neighbourhoods.k], len(seeds), tuple(indices))


class _Shares(DistributedSampler[int]):
    """Moves on to the next epoch by itself, unless ``set_epoch`` says otherwise."""

    def __iter__(self) -> Iterator[int]:
        # A generator, since a loader with workers asks for one iterator that it never uses.
        places = super().__iter__()
        self.epoch += 1
        yield from places
