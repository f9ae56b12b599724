"""Moving a filled table's values until its nodes balance, and saying what moved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.data import Flows
from torch_gtsp.data.estimate import NINETY_PERCENT, Estimate
from torch_gtsp.data.scaling import typical_size
from torch_gtsp.errors import InputError, counted, listed
from torch_gtsp.inference.options import Options
from torch_gtsp.models import Balances, find_balances

_NAMED = 5  # meters that a note lists
# With readings that stay, a node that should balance may have nothing left to move. So it gets a
# slack of this share of the usual flow.
_SLACK = 1e-5


def reconciled(flows: Flows, estimate: Estimate, options: Options) -> tuple[Estimate, list[str]]:
    """``estimate``, which has deviations, with the nodes balanced; and notes on what was done.

    The readings of ``flows`` move only if the options say so.
    """
    assert estimate.std is not None
    slots = flows.grid.step * flows.num_edges + flows.edge
    if len(slots.unique()) < len(slots):
        raise InputError("To balance, the edges need common times. Add --every, such as 15min.")
    nodes = _chosen_nodes(flows, options.balanced or "auto")
    if not nodes.any():
        return estimate, ["No node's readings come near to balancing. Name some with balanced=."]
    unit, readings = typical_size(flows.value), flows.matrix()
    slack = readings.new_tensor(0 if options.reconcile else _SLACK * unit)
    balances = Balances(flows.to_graph(), slack.where(nodes, torch.inf))
    values, deviation = (flows.with_values(v).matrix() for v in (estimate.mean, estimate.std))
    deviation = deviation.nan_to_num(unit).clamp(_SLACK * unit, unit / _SLACK)
    meters = readings.new_zeros(())
    if options.reconcile:
        meters = _given_deviations(flows, options.meter_std)
        if meters.isnan().any():
            meters = meters.where(meters.isfinite(), balances.meter_deviations(readings))
    deviation = deviation.where(readings.isnan(), meters)
    has_readings, free = readings.isfinite().any(0), torch.tensor(torch.inf).double()
    lower = torch.where(~(readings < 0).any(0) & has_readings, 0, -free)
    upper = torch.where(~(readings > 0).any(0) & (readings < 0).any(0), 0, free)
    mean = flows.pick(balances.adjusted(values, deviation, lower, upper))
    std = flows.pick(balances.deviations(values, deviation))
    ends = (mean + sign * NINETY_PERCENT * std for sign in (-1, 1))
    low, high = (end.clamp(lower[flows.edge], upper[flows.edge]) for end in ends)
    names = [flows.nodes[node] for node in nodes.nonzero()[:, 0].tolist()]
    notes = [f"Balanced {counted(len(names), 'node')}: {listed(names, 40)}."]
    if options.reconcile:
        notes += _moved_most(readings, flows.with_values(mean).matrix(), flows.edge_names)
    return Estimate(mean, std, low, high), notes + empty_edges(flows, balances)


def empty_edges(flows: Flows, balances: Balances | None = None) -> list[str]:
    """Which of the edges with no reading follow from conservation, and which are guesses."""
    known = flows.readings_per_edge > 0
    if known.all():
        return []
    balances = find_balances(flows) if balances is None else balances
    follows, names = balances.determined(known) if balances.nodes.any() else known, flows.edge_names
    sorts = {
        "Conservation determines {} with no reading: {}.": follows & ~known,
        "Conservation can't determine {} with no reading, whose values are guesses: {}.": ~follows,
    }
    return [
        line.format(counted(len(edges), "edge"), listed([names[edge] for edge in edges], 10))
        for line, chosen in sorts.items()
        if (edges := chosen.nonzero()[:, 0].tolist())
    ]


def _chosen_nodes(flows: Flows, balanced: Any) -> Tensor:
    if isinstance(balanced, str) and balanced in ("auto", "all"):
        if balanced == "auto":
            return find_balances(flows, biased_meters=True).nodes
        # Flow has to enter and leave somewhere, and a node with one edge could only stop it.
        return flows.edge_index.flatten().bincount(minlength=len(flows.nodes)) > 1
    if isinstance(balanced, str):
        balanced = [balanced] if balanced in flows.nodes else balanced.strip("[]").split(",")
    names = [str(name).strip() for name in balanced]
    if unknown := [name for name in names if name not in flows.nodes]:
        raise InputError(
            f"balanced must be auto, all or names of nodes, but the table has no "
            f"{listed(unknown)}. Its nodes are {listed(flows.nodes)}."
        )
    return torch.tensor([name in names for name in flows.nodes])


def _given_deviations(flows: Flows, given: Any) -> Tensor:
    """Each meter's standard deviation, or NaN where it is to be learned."""
    found = torch.full((flows.num_edges,), torch.nan).double()
    features: Mapping[str, Any] = flows.edge_features or {}
    try:
        if isinstance(given, Mapping):
            for name, value in given.items():
                found[flows.edge_names.index(name)] = float(value)
        elif isinstance(given, str) and given in features:
            found = torch.as_tensor(features[given])
        elif isinstance(given, str) and given.endswith("%"):
            found = float(given[:-1]) / 100 * flows.matrix().abs().nanmean(0).nan_to_num()
        elif given is not None:
            found.fill_(float(given))
    except (TypeError, ValueError):
        found.fill_(-1)
    if (found < 0).any() or found.isinf().any():
        raise InputError(
            "meter_std must be a number that is not negative, a share such as 2%, the name of a "
            f"column of such numbers, or a mapping from edges to them, but is {given!r}."
        )
    return found


def _moved_most(readings: Tensor, moved: Tensor, names: list[str]) -> list[str]:
    """The meters, by how far they moved for their size, and how much of that is a steady bias."""
    squares = readings.square().nansum(0)
    shares = ((moved - readings).square().nansum(0) / squares).sqrt().nan_to_num(0, 0)
    bias = squares / (moved * readings).nansum(0) - 1
    parts = [
        f"{names[e]} by {shares[e]:.1%}"
        + (
            f" (it reads {bias[e].abs():.0%} {'high' if bias[e] > 0 else 'low'})"
            if 0.01 < bias[e].abs() < 10
            else ""
        )
        for e in shares.argsort(descending=True)[:_NAMED].tolist()
        if shares[e] >= 0.0005
    ]
    return [f"The meters that moved most: {', '.join(parts)}."] if parts else []
