"""Rules that the observed cells keep, and that filled cells should keep too."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.data.estimate import Estimate
from torch_gtsp.data.flows import Flows
from torch_gtsp.data.scaling import never_negative
from torch_gtsp.errors import counted

_FEWEST = 3  # readings at a limit, or pairs that keep a rule: two may agree by luck
_ONE_SIGN = 20  # readings of one sign, which show that an edge has no other
_PILE_UP = 3  # times as many readings lie at a limit as in a band of that width just inside it
_BANDS = 5  # how many such bands are counted
_NOISY_LIMIT = 0.01, 0.2  # a limit with noise: this part of the range has this share of readings
_EXCEPTIONS = 0.02  # of the steps may flow both ways, since a link can turn round within a step


class Rules(torch.nn.Module):
    """Limits and rules between opposite edges, as ``find_rules`` reads them from a table.

    It is a module, so a model that has it as an attribute stores it in its checkpoints.

    Attributes:
        lower: The least flow of each edge, or minus infinity.
        upper: The greatest flow of each edge, or infinity.
        one_way: For each edge, the opposite one if only one of the two flows at a time, or -1.
        mirror: For each edge, the opposite one if that always reads minus this one, or -1.
    """

    lower: Tensor
    upper: Tensor
    one_way: Tensor
    mirror: Tensor

    def __init__(self, edges: int) -> None:
        """No rule, on so many edges."""
        super().__init__()
        self.register_buffer("lower", torch.full((edges,), -torch.inf, dtype=torch.float64))
        self.register_buffer("upper", torch.full((edges,), torch.inf, dtype=torch.float64))
        self.register_buffer("one_way", torch.full((edges,), -1))
        self.register_buffer("mirror", torch.full((edges,), -1))

    def forward(self, flows: Flows, estimate: Estimate) -> Estimate:
        """``estimate``, with the empty cells of ``flows`` moved to possible values.

        A rule that the observed cells of ``flows`` break is not applied.
        """
        if flows.num_edges != len(self.lower):
            raise ValueError(f"Expected {len(self.lower)} edges, but got {flows.num_edges}.")
        value, edge = flows.value, flows.edge
        lower, upper = self.lower.cpu()[edge], self.upper.cpu()[edge]
        lower = lower.masked_fill(_per_edge(flows, value < lower)[edge] > 0, -torch.inf)
        upper = upper.masked_fill(_per_edge(flows, value > upper)[edge] > 0, torch.inf)
        mean = estimate.with_readings(flows).mean

        mine, theirs = _facing(flows, self.mirror.cpu())
        kept = _per_edge(flows, (value[mine] + value[theirs]).abs() > 0, mine)[edge[mine]] == 0
        mine, theirs = mine[kept], theirs[kept]
        agreed = ((mean[mine] - mean[theirs]) / 2).where(value[theirs].isnan(), -value[theirs])
        mean[mine] = agreed.where(value[mine].isnan(), value[mine])

        mine, theirs = _facing(flows, self.one_way.cpu())
        kept = _is_one_way(flows, mine, theirs)[edge[mine]]
        mine, theirs = mine[kept], theirs[kept]
        net = mean[mine].clamp_min(0) - mean[theirs].clamp_min(0)
        mean[mine] = net.clamp_min(0).masked_fill(value[theirs] > 0, 0)

        mean = mean.clamp(lower, upper)
        found = replace(estimate, mean=mean)
        if found.lower is not None and found.upper is not None:
            low, high = (end.to(value).clamp(lower, upper) for end in (found.lower, found.upper))
            found = replace(found, lower=low.minimum(mean), upper=high.maximum(mean))
        return found.with_readings(flows)

    def bounds(self, flows: Flows) -> tuple[Tensor, Tensor]:
        """Each edge's limits, narrowed to the one sign that its readings have, if they do."""
        forth, back = (_per_edge(flows, way * flows.value > 0) > 0 for way in (1, -1))
        unsigned = never_negative(flows.value)
        shown = (flows.readings_per_edge >= _ONE_SIGN) | unsigned
        lower, upper = self.lower.cpu(), self.upper.cpu()
        return (
            lower.where(~(shown & (forth | unsigned) & ~back), lower.clamp_min(0)),
            upper.where(~(shown & back & ~forth), upper.clamp_max(0)),
        )

    def describe(self) -> list[str]:
        """The rules, in a line. A limit of zero goes without saying."""
        limits = torch.stack([self.lower, self.upper]).nan_to_num(0, 0, 0).any(0)
        found = (
            ("a limit on {}", "edge", int(limits.sum())),
            ("one way at a time on {}", "pair", int((self.one_way >= 0).sum()) // 2),
            ("equal and opposite flows on {}", "pair", int((self.mirror >= 0).sum()) // 2),
        )
        parts = [text.format(counted(count, noun)) for text, noun, count in found if count]
        return [f"Filled values keep the readings' rules: {', '.join(parts)}."] if parts else []

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        """A model that was stored without rules keeps those that it was prepared with."""
        for name, buffer in self.named_buffers():
            state_dict.setdefault(prefix + name, buffer)
        super()._load_from_state_dict(state_dict, prefix, *more)


def find_rules(flows: Flows) -> Rules:
    """The rules that the observed cells of ``flows`` evidently keep.

    An edge has a limit where its readings pile up at their greatest or least value. Of two
    opposite edges, only one may flow at a time, or each may be minus the other. A pair with too
    few readings to tell gets such a rule if all the other pairs keep it.

    Examples:
        >>> flows = Flows.from_matrix([[2], [9], [9], [None], [9], [5]], [[0], [1]])
        >>> find_rules(flows)(flows, Estimate(torch.full((6,), 9.4))).mean.tolist()
        [2.0, 9.0, 9.0, 9.0, 9.0, 5.0]
    """
    rules, value = Rules(flows.num_edges), flows.value
    rules.lower, rules.upper = -_limits(flows, -value), _limits(flows, value)
    opposite = opposite_edges(flows)
    mine, theirs = _facing(flows, opposite)
    both = flows.observed[mine] & flows.observed[theirs]
    steps, forth, back, unequal, negative = (
        _per_edge(flows, both & condition, mine)
        for condition in (
            both,
            value[mine] != 0,
            value[theirs] != 0,
            value[mine] != -value[theirs],
            (value[mine] < 0) | (value[theirs] < 0),
        )
    )
    # Were the two directions independent, they would have flowed together so often.
    by_chance = forth * back / steps.clamp_min(1)
    one_way = _is_one_way(flows, mine, theirs) & (negative == 0)
    rules.one_way = opposite.where(_evident(one_way, by_chance, (forth + back) > 0), -1)
    rules.mirror = opposite.where(_evident(unequal == 0, forth, forth > 0), -1)
    return rules


def opposite_edges(flows: Flows) -> Tensor:
    """For each edge the one that runs the other way, or -1 unless there is one of each."""
    (source, target), nodes = flows.edge_index, len(flows.nodes)
    keys, place, count = (source * nodes + target).unique(return_inverse=True, return_counts=True)
    owner = torch.empty_like(keys).scatter_(0, place, torch.arange(flows.num_edges))
    wanted = target * nodes + source
    at = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
    alone = (count[place] == 1) & (count[at] == 1) & (source != target)
    return owner[at].where((keys[at] == wanted) & alone, -1)


def _evident(keeps: Tensor, evidence: Tensor, tested: Tensor) -> Tensor:
    """The edges that keep a rule, on their own evidence or on that of all pairs."""
    everywhere = keeps[tested].all() and tested.sum() >= 2 * _FEWEST  # each pair is listed twice
    shared = everywhere and evidence.sum() >= 2 * _FEWEST
    return keeps & ((evidence >= _FEWEST) | shared)


def _is_one_way(flows: Flows, mine: Tensor, theirs: Tensor) -> Tensor:
    forth, back = flows.value[mine], flows.value[theirs]
    broken = ((forth > 0) & (back > 0)) | (forth < 0) | (back < 0)
    return _per_edge(flows, broken, mine) <= _EXCEPTIONS * _per_edge(flows, forth + back > 0, mine)


def _limits(flows: Flows, value: Tensor) -> Tensor:
    """Each edge's greatest value if its readings pile up there, and else infinity."""

    def greatest(values: Tensor) -> Tensor:
        start = values.new_full((flows.num_edges,), -torch.inf)
        return start.scatter_reduce_(0, flows.edge, values.nan_to_num(-torch.inf), "amax")

    top, readings = greatest(value), flows.readings_per_edge
    depth = top[flows.edge] - value
    span, gap = greatest(depth), -greatest(-depth.masked_fill(depth == 0, torch.nan))
    limited = torch.zeros_like(top, dtype=torch.bool)
    for part, share in ((0, 0), _NOISY_LIMIT):
        at = _per_edge(flows, depth <= (part * span)[flows.edge])
        band = torch.maximum(gap, _NOISY_LIMIT[0] * span)
        inside = _per_edge(flows, depth <= (_BANDS * band)[flows.edge]) - at
        enough = (at >= _FEWEST * (3 if part else 1)) & (at >= share * readings)
        limited |= enough & (_BANDS * at >= _PILE_UP * inside)
    limited &= span > 0
    # A limit that is evident on one edge needs less evidence on another that reaches it.
    return top.where(limited | (torch.isin(top, top[limited]) & (span > 0)), torch.inf)


def _per_edge(flows: Flows, chosen: Tensor, cells: Tensor | None = None) -> Tensor:
    edge = flows.edge if cells is None else flows.edge[cells]
    return edge[chosen].bincount(minlength=flows.num_edges)


def _facing(flows: Flows, partner: Tensor) -> tuple[Tensor, Tensor]:
    """The cells whose edge's partner has a cell at the same time, and those cells."""
    cells = (partner[flows.edge] >= 0).nonzero()[:, 0]
    if len(cells) == 0:
        return cells, cells
    edge = flows.edge[cells]
    step = 0 if flows.time is None else flows.time[cells].unique(return_inverse=True)[1]
    keys, order = (step * flows.num_edges + edge).sort()
    wanted = step * flows.num_edges + partner[edge]
    at = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
    found = keys[at] == wanted
    return cells[found], cells[order[at[found]]]
