"""Screening a table: the order of the tests, and the way from cells to a matrix and back."""

from __future__ import annotations

from numbers import Real

import numpy as np
import torch
from scipy.sparse import csr_array

from torch_gtsp.data.flows import DAY, Flows
from torch_gtsp.data.scaling import never_negative, typical_size
from torch_gtsp.errors import InputError
from torch_gtsp.screening.episodes import find_episodes
from torch_gtsp.screening.findings import FAULTY_SHARE, Fault, Imbalance, Screening
from torch_gtsp.screening.laws import Laws, find_laws
from torch_gtsp.screening.marks import find_marks
from torch_gtsp.screening.regression import adjacency
from torch_gtsp.screening.robust import Booleans, Floats, Integers, count, median, without
from torch_gtsp.screening.spikes import FEWEST, find_spikes
from torch_gtsp.screening.static import find_outliers, typical_beside

FALSE_ALARM_RATE = 1e-5
_MOST_ALARMS = 0.1
_CERTAIN = 99.0  # the score of a mark, and the most of any finding
_LARGEST = 1e30  # times the typical size; larger values are cut to it, so that squares stay finite


def screen(flows: Flows, *, false_alarm_rate: float = FALSE_ALARM_RATE) -> Screening:
    """Find the doubtful readings: those that their own series, other edges or a law contradict.

    It trains no model, and draws no random number. A change counts as real if other meters share
    it, if it recurs, or if it keeps a law of the network. ``flows`` must add up along a path, so
    take the logarithm of ratios first. ``false_alarm_rate`` is the share of a clean series'
    readings that may be doubted.

    Examples:
        >>> values = torch.arange(40.0).sin()[:, None] * torch.tensor([1, 2, 3]) + 10
        >>> values[17, 1] = 900
        >>> found = screen(Flows.from_matrix(values, [[0, 1, 2], [1, 2, 3]]))
        >>> found.cells.tolist(), found.kinds, found.expected.round().tolist()
        ([52], ('spike',), [8.0])
    """
    if not isinstance(flows, Flows):
        raise TypeError(f"Expected Flows, but got {type(flows).__name__}. check() takes tables.")
    if flows.value.isinf().any():
        raise InputError("Flows must be finite, but some are infinite.")
    check_rate(false_alarm_rate)
    if flows.observed.sum() < 3:
        return Screening.trusting(flows)
    with np.errstate(all="ignore"):  # NaN stands for "no evidence", and fails every comparison
        return _screen(flows, -np.log10(false_alarm_rate))


def is_screened(trust: object) -> bool:
    """Whether this value of ``trust`` asks for screening."""
    if trust not in ("screened", "all"):
        raise InputError(f"trust must be screened or all, but is {trust!r}.")
    return trust == "screened"


def check_rate(rate: object) -> None:
    """Raise unless this is a ``false_alarm_rate``."""
    if not (isinstance(rate, Real) and 0 < float(rate) <= _MOST_ALARMS):
        raise InputError(
            f"false_alarm_rate must be above 0 and at most {_MOST_ALARMS}, but is {rate!r}."
        )


def _screen(flows: Flows, least: float) -> Screening:
    value, ends = flows.value.detach().numpy(), flows.edge_index.numpy()
    slot = flows.edge.numpy(), flows.grid.step.numpy()
    x = shown = _as_matrix(flows)
    marks, metered = find_marks(x), count(x)[:, 0] > 0
    # Readings that share a slot with a mark may be marks too.
    marked = np.isin(flows.edge.numpy(), np.flatnonzero(marks.any(1))) & np.isin(value, x[marks])
    x = without(x, marks)
    unit = typical_size(torch.from_numpy(median(np.abs(x))))
    resolution = _resolution(x) / unit
    x = (x / unit).clip(-_LARGEST, _LARGEST)
    adjacent = adjacency(ends, np.nan_to_num(median(np.abs(x))[:, 0]))
    laws = find_laws(x, ends, metered, resolution)

    faults: Integers = np.zeros(x.shape, dtype=np.int8)
    expected = np.full(x.shape, np.nan)
    short, room, scores = count(x) < FEWEST, laws.evidence(x), np.zeros(x.shape)
    if not short.all():
        times = flows.grid.times.numpy()
        lags = [round(n * DAY / np.median(np.diff(times))) for n in (1, 7) if flows.dated]
        scores = find_spikes(x, adjacent, room, [lag for lag in lags if lag > 2], resolution)
        spikes = scores >= least
        episodes, expected = find_episodes(
            without(x, scores >= max(least, 4)), times, adjacent, room, max(least, 3)
        )
        faults[spikes] = np.where(x[spikes] == 0, Fault.ZERO, Fault.SPIKE)
        for edge, steps, fault, score in episodes:
            span = slice(steps[0], steps[-1] + 1)
            faults[edge, span], scores[edge, span] = fault * ~np.isnan(x[edge, span]), score
    if (short[:, 0] & metered).any():
        outliers = find_outliers(
            without(x, faults > 0), adjacent, np.flatnonzero(ends[0] == ends[1])
        )
        faults = np.where(short & (np.abs(x) < 2 * room), outliers, faults)
        expected = without(expected, short)
    unproven = faults == Fault.SHIFT  # a leak would look the same, so its imbalance is reported
    blamed = _blamed(laws, without(x, (faults > 0) & ~unproven), adjacent)
    faults[blamed & (faults == 0)], faults[marks] = Fault.LAW, Fault.MARK
    if x.shape[1] >= FEWEST:
        faults[laws.dead(without(x, faults > 0))] = Fault.ZERO

    rest = without(x, faults > 0)
    implied = laws.implied(rest)
    expected = np.where(np.isnan(implied), expected, implied)
    lacking = np.flatnonzero(((faults > 0) & np.isnan(expected)).any(1))
    beside = typical_beside(rest, adjacent, lacking)[:, None]
    expected[lacking] = np.where(np.isnan(expected[lacking]), beside, expected[lacking])
    expected = (expected.clip(0) if never_negative(rest) else expected) * unit

    # A law or a static outlier is judged by a fixed test, and scored by the size of its error.
    error = np.abs(x - expected / unit) / (
        np.abs(expected / unit) + median(np.abs(rest).reshape(-1)) + 1e-9
    )
    scores = np.where(scores >= least, scores, least + np.log10(1 + np.nan_to_num(error)))
    kind, expected = np.where(marked, Fault.MARK, faults[slot]), expected[slot]
    as_far = np.abs(value - expected) >= 0.5 * np.abs(shown[slot] - expected)
    cells = np.flatnonzero(marked | ((kind > 0) & (kind != Fault.MARK) & as_far))
    return Screening(
        flows,
        torch.from_numpy(cells),
        tuple(Fault(code).name.lower() for code in kind[cells].tolist()),
        torch.from_numpy(expected[cells]),
        _imbalances(flows, laws, np.where(unproven & ~blamed, x, rest), unit),
        torch.from_numpy(np.where(marked, _CERTAIN, scores[slot].clip(0, _CERTAIN))[cells]),
    )


def _as_matrix(flows: Flows) -> Floats:
    """``[edges, steps]``. Of several readings in a slot, it has the most extreme."""
    cells = np.flatnonzero(flows.observed.numpy())
    edge, step, value = (
        part.detach().numpy()[cells] for part in (flows.edge, flows.grid.step, flows.value)
    )
    x = np.full((flows.num_edges, len(flows.grid.times)), np.nan)
    x[edge, step] = value
    if count(x).sum() < len(cells):
        order = np.abs(value - median(x)[edge, 0]).argsort()
        x[edge[order], step[order]] = value[order]
    return x


def _resolution(x: Floats) -> float:
    """The step to which the values are rounded: a power of ten, or a coarser one that they keep."""
    values = x[~np.isnan(x)]
    values = values[:: 1 + len(values) // 2000]
    distinct = np.unique(values)
    if 1 < len(distinct) < len(values) / 10:
        return float(np.diff(distinct).min())
    for digits in range(10):
        if np.mean(values.round(digits) == values) >= 0.9:
            return 10.0**-digits
    return 0.0


def _blamed(laws: Laws, x: Floats, adjacent: csr_array) -> Booleans:
    """The readings that the laws single out."""
    correction = laws.corrections(x)
    if never_negative(x, FAULTY_SHARE):
        correction = without(correction, x - correction < -0.1 * np.abs(correction))
    score = without(np.zeros_like(x), np.isnan(correction))
    if x.shape[1] < FEWEST:
        # Opposite edges mend the same laws. The one to blame comes nearer to the edges beside it.
        edges = np.flatnonzero(count(correction))
        usual = typical_beside(np.abs(x), adjacent, edges)[:, None]
        before, after = (np.abs(np.arcsinh(v[edges] / usual) - 0.88) for v in (x, x - correction))
        score[edges] += np.nan_to_num(before - after)
    return np.asarray(~np.isnan(score) & ~(score < laws.rivals(score) + 1))


def _imbalances(flows: Flows, laws: Laws, x: Floats, unit: float) -> tuple[Imbalance, ...]:
    residual, tolerance = laws.residuals(x)
    broken = (np.abs(residual) > 2 * tolerance) & laws.general
    if not broken.any():
        return ()
    cell = np.zeros(x.shape[1], dtype=int)
    cell[flows.grid.step.numpy()] = np.arange(len(flows.edge))
    found = []
    for law in np.flatnonzero(broken.any(1)).tolist():
        steps, (kind, nodes) = np.flatnonzero(broken[law]), laws.names[law]
        names = tuple(flows.nodes[node] for node in nodes)
        size = float(median(residual[law, steps])[0]) * unit
        first, last = cell[steps[[0, -1]]].tolist()
        found.append(Imbalance(kind, names, first, last, len(steps), size))
    return tuple(sorted(found, key=lambda imbalance: -abs(imbalance.size) * imbalance.steps))
