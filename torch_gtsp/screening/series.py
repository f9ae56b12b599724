"""Screening the edges that have a series."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from torch_gtsp.screening.episodes import (
    DEPARTS,
    SHORTEST,
    Episode,
    between_jumps,
    bursts,
    departures,
    flat_runs,
)
from torch_gtsp.screening.findings import Fault
from torch_gtsp.screening.laws import Laws
from torch_gtsp.screening.regression import Predictors, regress, standardised
from torch_gtsp.screening.robust import (
    Booleans,
    Floats,
    Integers,
    interpolated,
    residual_scale,
    without,
)
from torch_gtsp.screening.spikes import Leaps
from torch_gtsp.screening.verdicts import EpisodeTest


def find_faults(
    x: Floats, times: Floats, adjacent: sparse.csr_array, laws: Laws
) -> tuple[Integers, Floats]:
    """The fault in each cell of ``[edges, steps]``, and the value that was expected there.

    What stands out in its own series is set aside, and each edge is regressed on others in the
    rest. A suspect is faulty if they contradict it, and no law or adjacent edge bears it out.
    """
    faults = np.zeros(x.shape, dtype=np.int8)
    room, broken = laws.evidence(x)
    x = x.copy()
    pending = np.ones(len(x), dtype=bool)
    for _ in range(2):  # a slipped unit hides the lesser faults on its edge
        wide = list(bursts(x))
        suspect = _cells(wide, x)
        leaps = Leaps.of(x, suspect)
        runs = list(flat_runs(without(x, leaps.unusual)))
        rare = [run for run in runs if not run.habitual]
        flat = _cells(rare, x)
        rare += [burst for burst in wide if not flat[burst.edge, burst.steps].all()]
        suspect |= flat
        rest = without(x, suspect | leaps.unusual)
        standard = standardised(rest, times)
        predictors = Predictors.choose(standard, adjacent)
        expected = regress(rest, standard, predictors.all)

        spikes = leaps.spikes(x - expected, broken)
        spikes &= ~leaps.shared(spikes, adjacent) & (np.abs(leaps.size) < 2 * room)
        faults[spikes] = np.where(x[spikes] == 0, Fault.ZERO, Fault.SPIKE)
        x[spikes] = np.nan

        undecided = without(x, flat | ~pending[:, None])
        others = _proposals(undecided, expected, suspect, broken, runs, leaps.spread)
        test = EpisodeTest(x, suspect, standard, room, broken, rare, leaps, predictors, adjacent)
        slipped = np.zeros_like(pending)
        for episode in rare + others:
            edge = episode.edge
            if not pending[edge] or (episode.flat and np.isnan(x[edge, episode.steps[0]])):
                continue
            if verdict := test(episode):
                steps, fault = verdict
                faults[edge, steps], x[edge, steps], rest[edge, steps] = fault, np.nan, np.nan
                standard[edge] = standardised(rest[edge, None], times)
                slipped[edge] |= not episode.flat and not suspect[edge, steps].all()
        pending = slipped
        if not pending.any():
            break
    return faults, expected + interpolated(without(x - expected, suspect), times)


def _proposals(
    x: Floats,
    expected: Floats,
    suspect: Booleans,
    broken: Booleans,
    runs: list[Episode],
    spread: Floats,
) -> list[Episode]:
    """The episodes that only the regression points to, the most contradicted first."""
    residual = without(x - expected, suspect)
    score = np.nan_to_num(np.abs(residual) / residual_scale(residual), posinf=0)
    contradicted = (score > DEPARTS) & (np.abs(residual) > 0.5 * spread)
    found = [r for r in runs if r.habitual and contradicted[r.edge, r.steps].sum() >= SHORTEST]
    # To be believed, a fault must be large, or look like a slip, or break a law.
    ratio = x / expected
    marked = (np.abs(x - expected) > 1.2 * spread) | (ratio < 1 / 4) | (ratio > 4) | broken
    for episode in departures(without(residual, _cells(runs, x)), spread):
        if marked[episode.edge, episode.steps].mean() >= 0.4:
            found.append(episode)
    found += between_jumps(x, x - expected)
    return sorted(found, key=lambda episode: -score[episode.edge, episode.steps].mean())


def _cells(episodes: list[Episode], x: Floats) -> Booleans:
    cells = np.zeros(x.shape, dtype=bool)
    for episode in episodes:
        cells[episode.edge, episode.steps] = True
    return cells
