"""What screening finds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import compress

import torch
from torch import Tensor

from torch_gtsp.data.estimate import Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.errors import counted

FAULTY_SHARE = 0.02  # the most readings that may be outliers, or have the wrong sign


class Fault(IntEnum):
    """The kinds of fault, as they are coded in arrays."""

    NONE = 0
    SPIKE = 1
    MARK = 2
    ZERO = 3
    STUCK = 4
    UNIT = 5
    SIGN = 6
    SHIFT = 7
    LAW = 8


@dataclass(frozen=True)
class Imbalance:
    """A law that the network keeps elsewhere is broken here, and no single meter is to blame.

    Attributes:
        law: ``"node"`` if a node's flows don't balance, ``"border"`` if two opposite edges
            disagree, or ``"cycle"`` if the flows around a cycle don't add up to zero.
        nodes: The names of the node, of the border's two sides, or of the cycle's nodes.
        first: A cell at the first step where it is broken.
        last: A cell at the last such step.
        steps: At how many steps it is broken.
        size: The median amount by which it is off. At a node, that is inflow less outflow.
    """

    law: str
    nodes: tuple[str, ...]
    first: int
    last: int
    steps: int
    size: float


@dataclass(frozen=True, eq=False)
class Screening:
    """The doubtful readings of some flows, in the order of their cells.

    Attributes:
        flows: The flows that were screened.
        cells: The number of each doubtful cell.
        kinds: The kind of fault in each: ``spike``, ``mark``, ``zero``, ``stuck``, ``unit``,
            ``sign``, ``shift`` or ``law``.
        expected: What the other readings say that each should have been.
        imbalances: Broken laws that no reading is blamed for, the largest first.
        scores: For each doubtful cell, minus the common logarithm of the share of clean readings
            that look as bad. A mark has 99.
    """

    flows: Flows
    cells: Tensor
    kinds: tuple[str, ...]
    expected: Tensor
    imbalances: tuple[Imbalance, ...] = ()
    scores: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.float64))

    @classmethod
    def trusting(cls, flows: Flows) -> Screening:
        """No reading is doubted."""
        return cls(flows, flows.edge[:0], (), flows.value[:0])

    @property
    def doubtful(self) -> Tensor:
        """True for each cell that is doubted."""
        return self.flows.observed.new_zeros(len(self.flows.value)).index_fill_(0, self.cells, True)

    @property
    def trusted(self) -> Flows:
        """The flows with the doubtful cells emptied, for a model to learn from."""
        return self.flows.hide(self.doubtful) if len(self.cells) else self.flows

    def covers(self, flows: Flows) -> bool:
        """Whether ``flows`` has the very cells and values that were screened."""
        ours, theirs = (
            (f.edge, f.observed, f.value.nan_to_num(), f.edge if f.time is None else f.time)
            for f in (self.flows, flows)
        )
        return all(map(Tensor.equal, ours, theirs))

    def within(self, flows: Flows, cells: Tensor) -> Screening:
        """As a screening of ``flows``, of which it has seen the cells where the mask is true."""
        place = cells.nonzero()[:, 0]
        imbalances = tuple(
            replace(each, first=int(place[each.first]), last=int(place[each.last]))
            for each in self.imbalances
        )
        return replace(self, flows=flows, cells=place[self.cells], imbalances=imbalances)

    def without(self, edges: Tensor, flows: Flows) -> Screening:
        """As a screening of ``flows``, which has the same cells, that trusts the masked edges."""
        kept = ~edges[flows.edge[self.cells]]
        kinds = tuple(compress(self.kinds, kept.tolist()))
        scores = self.scores[kept] if len(self.scores) else self.scores
        return Screening(flows, self.cells[kept], kinds, self.expected[kept], (), scores)

    def restore(self, estimate: Estimate) -> Estimate:
        """An estimate made from ``trusted``, with every observed value as it was read."""
        return estimate.with_readings(self.flows)

    def describe(self) -> list[str]:
        """How many readings are doubted, in a line."""
        count = len(self.cells)
        return [f"It left out {counted(count, 'doubtful reading')}."] if count else []
