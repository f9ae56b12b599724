"""The gaps of a table: how long they are, and which can only be guessed."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.errors import counted

# A gap is very long from this many steps on, or from this share of its series if it has at least
# the fewest. Few series remember their past for longer.
_LONG, _LONG_SHARE, _FEWEST = 200, 0.2, 8


@dataclass(frozen=True)
class Gaps:
    """For each cell of ``flows``, the run of empty cells on its edge that it lies in.

    Attributes:
        length: How many cells the run has, and 0 for an observed cell.
        leading: Whether the run has no reading before it.
        trailing: Whether it has none after it.
    """

    flows: Flows
    length: Tensor
    leading: Tensor
    trailing: Tensor

    @classmethod
    def of(cls, flows: Flows) -> Gaps:
        order = (flows.edge[~flows.observed].bincount(minlength=flows.num_edges) > 0)[flows.edge]
        order = order.nonzero()[:, 0]  # the cells of the edges that have gaps
        order = order if flows.time is None else order[flows.time[order].argsort(stable=True)]
        order = order[flows.edge[order].argsort(stable=True)]
        edge, observed = flows.edge[order], flows.observed[order]
        readings = edge[observed].bincount(minlength=flows.num_edges)
        passed = observed.cumsum(0) - (readings.cumsum(0) - readings)[edge]
        run = observed.cumsum(0) + edge
        length = run[~observed].bincount(minlength=len(run) + flows.num_edges)[run] * ~observed
        parts = length, ~observed & (passed == 0), ~observed & (passed == readings[edge])
        return cls(flows, *(x.new_zeros(len(flows.edge)).index_copy_(0, order, x) for x in parts))

    def notes(self, filled: Tensor) -> list[str]:
        """Which of the ``filled`` cells of a series are guesses, in a few lines."""
        flows = self.flows
        if flows.time is None:
            return []
        cells = flows.edge.bincount(minlength=flows.num_edges)
        long = self.length >= (_LONG_SHARE * cells).clamp(_FEWEST, _LONG)[flows.edge]
        sorts = {
            "before the first reading": self.leading & ~self.trailing,
            "after the last reading": self.trailing & ~self.leading,
            "in a very long gap": long & ~self.leading & ~self.trailing,
        }
        lines = []
        for where, chosen in sorts.items():
            counts = flows.edge[chosen & filled].bincount(minlength=flows.num_edges)
            if counts.any():
                edge, others = int(counts.argmax()), int(counts.count_nonzero()) - 1
                rest = int(counts.sum() - counts[edge])
                lines.append(
                    f"On {flows.edge_names[edge]}, {int(counts[edge]):,} of {int(cells[edge]):,} "
                    f"values {'lies' if counts[edge] == 1 else 'lie'} {where}"
                    + (f", and {rest:,} on {counted(others, 'other edge')}." if others else ".")
                )
        if lines:
            lines[-1] += (
                " Such values are guesses. max_gap=N leaves longer gaps than N steps empty."
            )
        return lines
