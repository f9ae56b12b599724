"""Explains a stretch of readings as a slipped unit, a slipped sign, or a shift."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_gtsp.screening.episodes import SHORTEST
from torch_gtsp.screening.findings import Fault
from torch_gtsp.screening.robust import (
    Booleans,
    Floats,
    Integers,
    best_stretch,
    deviation,
    quantiles,
)
from torch_gtsp.screening.spikes import FEWEST

# Errors of a regression, in standard deviations: the most that counts as agreement, and the least
# at which a slip is believed, and a shift, which has no known form to support it.
AGREES, SLIP, SHIFT = 2.5, 3.5, 6.0
_SUDDEN = 1.5  # times an edge's usual step
_EVIDENT = 20  # the log of a likelihood ratio that settles a slip by a thousand or more
_ODDS = 60  # against a real change ending just where a slip would, at both its ends
_HEAVY = 4  # an edge has bursts of its own if its 99% size is so many times its 75% size
_INFORMATIVE = 0.6  # the greatest error of a useful regression, as a part of the edge's spread
_WILD = 15  # standard deviations of an edge, beyond which no other edge need contradict a shift


@dataclass(frozen=True)
class Readings:
    """One edge's readings, beside a regression that never saw the stretch in question.

    Attributes:
        steps: The step of each reading.
        scale: The usual error of ``expected``.
        trusted: Whether each reading is free of suspicion so far.
        broken: Whether it is part of a law that is broken.
        spread: The edge's standard deviation.
    """

    steps: Integers
    value: Floats
    expected: Floats
    scale: Floats
    trusted: Booleans
    broken: Booleans
    spread: float


@dataclass(frozen=True)
class Correction:
    """The claim that the readings in ``part`` have this ``fault``, and should be as in ``mended``.

    ``evidence`` is the log of the ratio of its likelihood to that of the readings as they are.
    """

    readings: Readings
    part: slice
    fault: Fault
    mended: Floats
    factor: float = 1.0
    evidence: float = 0.0

    @classmethod
    def likeliest(cls, readings: Readings, inside: Integers) -> Correction:
        """The best one for a stretch around the readings ``inside``."""
        value, expected = readings.value, readings.expected

        def log_likelihood(x: Floats) -> Floats:  # Student's, with four degrees of freedom
            return np.asarray(-2.5 * np.log1p(((x - expected) / readings.scale) ** 2 / 4))

        strong = inside[np.abs(expected[inside]) >= np.median(np.abs(expected[inside]))]
        ratio = float(np.median(value[strong] / expected[strong]))
        sizes = np.median(np.abs(value[inside])) / np.median(np.abs(np.delete(value, inside)))
        powers = {10.0 ** round(np.log10(r)) for r in (ratio, sizes) if 0 < r < np.inf} - {1}
        options = [
            (Fault.SHIFT, value - np.median((value - expected)[inside]), 1.0),
            (Fault.SIGN, -value, 1.0),
            *((Fault.UNIT, value / power, power) for power in sorted(powers)),
            *([(Fault.SHIFT, value / ratio, ratio)] if 0 < ratio < np.inf else []),
        ]
        found, as_read = [], log_likelihood(value)
        for fault, mended, factor in options:
            gain = log_likelihood(mended) - np.log(factor) * (value != 0) - as_read
            # Each reading has a small price, so the stretch doesn't run on where nothing tells.
            start, stop, total = best_stretch(gain - 0.2, int(inside[gain[inside].argmax()]))
            # A shift has a free parameter, so it must fit better than a slip does.
            total -= (3 + 0.5 * len(inside)) * (fault == Fault.SHIFT)
            found.append(cls(readings, slice(start, stop), fault, mended, factor, total))
        return max(found, key=lambda correction: correction.evidence)

    @property
    def is_gross(self) -> bool:
        return self.fault == Fault.UNIT and not 1 / 300 < self.factor < 300

    def verdict(self) -> Fault:
        """The fault that there is good evidence for, if any."""
        value = self.readings.value
        inside = value[self.part]
        fewest = FEWEST if self.is_gross else 2 * FEWEST
        if not SHORTEST <= len(inside) <= len(value) / 2 or len(self._outside) < fewest:
            return Fault.NONE
        level = np.median(inside)
        least, bulk, tail, top = quantiles(self._outside * np.sign(level), [0.02, 0.75, 0.99, 1])
        rests = np.median(self._outside) == 0 and np.count_nonzero(self._outside) < 2 * FEWEST
        reach = np.inf if rests else (30 if self.is_gross else 3) * top
        if level == 0 or (least >= 0 and tail >= _HEAVY * bulk and bulk < abs(level) < reach):
            return Fault.NONE
        if self.is_gross and self.factor < 1 and np.mean(abs(self._outside) <= abs(level)) > 0.1:
            return Fault.NONE  # the edge often falls to a trickle
        error, left = self._error(self.mended), self._jumps(self.mended)
        if self.is_gross and self.evidence > _EVIDENT and error < AGREES:
            sized = np.median(np.abs(self._outside)) < 10 * np.abs(self.mended[self.part]).max()
            if sized and left.max() < 2 * _SUDDEN:
                return self.fault
        if (
            self.fault != Fault.SHIFT
            and error < min(AGREES, self._error(value))
            and self._dovetails()
        ):
            return self.fault
        if error > self._error(value) / AGREES:
            return Fault.NONE
        # Undoing a true slip leaves ordinary steps at its ends.
        is_slip = self.is_gross or (left.max() < _SUDDEN and self._keeps_texture())
        if self.fault != Fault.SHIFT and error < AGREES and is_slip:
            unheard_of = bool(top <= 0) and len(self._outside) > 10 * len(inside) ** 0.5
            return self.fault if self._error(value) > self._needed(unheard_of) else Fault.NONE
        return Fault.SHIFT if self._is_shift() else Fault.NONE

    def _needed(self, wrong_way: bool) -> float:
        """The error at which a slip is believed. The ``wrong_way`` is one the edge never runs."""
        jump, left = self._jumps(self.readings.value), self._jumps(self.mended)
        if self.fault == Fault.SIGN and wrong_way:
            return 2.0
        if not self._mends_jumps():
            return 2 * SHIFT if jump.max() < 1 else np.inf  # both ends may lie near zero
        clean = len(jump) == 2 and (left < jump / 3).all() and jump.max() > _SUDDEN
        # Real flows turn round more often than they change tenfold.
        return (SHIFT if self.fault == Fault.SIGN else SLIP) / (1.75 if clean else 1)

    def _is_shift(self) -> bool:
        readings, (inner, outer) = self.readings, self._ends
        if len(inner) < 2 or not self._mends_jumps():  # a change that lasts may be the future
            return False
        miss, error = np.abs(readings.value - readings.expected), self._error(readings.value)
        size = np.median(miss[self.part]) / readings.spread
        sudden = (miss[outer] < 0.5 * miss[inner] + readings.scale[outer]).all()
        fitted = self.mended is not readings.expected
        if fitted and readings.broken[self.part].mean() > 0.5:
            return bool(sudden and error > SLIP and size > 0.5)
        informative = np.median(readings.scale) < _INFORMATIVE * deviation(self._outside)[0]
        erratic = np.median(np.abs(np.diff(readings.value[self.part]))) > 2 * self._step
        if error < SHIFT or not (informative or erratic or size > _WILD):
            return False
        if fitted:
            return bool(sudden and size > 1.5)
        return bool(size > 2 and error * size > SHIFT**2 and self._jumps(readings.value).max() > 2)

    def _dovetails(self) -> bool:
        """Whether undoing the slip turns jumps into ordinary steps too exactly for chance."""
        jump, left = self._jumps(self.readings.value), self._jumps(self.mended)
        odds = (jump / left.clip(1 / 3)).clip(1).prod()
        return bool(len(jump) == 2 and left.max() < 1 and odds > _ODDS and self._keeps_texture())

    def _keeps_texture(self) -> bool:
        """A slipped unit scales the noise too, which a change of level does not."""
        inside, outside = (
            np.abs(np.diff(x)).mean() for x in (self.mended[self.part], self._outside)
        )
        return bool(inside > outside / 5 or self.fault == Fault.SIGN)

    def _mends_jumps(self) -> bool:
        """An edge that is only predicted from a faulty one has no jump of its own to mend."""
        return bool(self._jumps(self.mended).sum() < 0.7 * self._jumps(self.readings.value).sum())

    def _error(self, x: Floats) -> float:
        readings = self.readings
        return float(np.median((np.abs(x - readings.expected) / readings.scale)[self.part]))

    def _jumps(self, x: Floats) -> Floats:
        """From the readings outside the stretch to ``x`` inside it, in usual steps."""
        readings, (inner, outer) = self.readings, self._ends
        wait = np.abs(readings.steps[inner] - readings.steps[outer])
        return np.asarray(np.abs(x[inner] - readings.value[outer]) / (self._step * np.sqrt(wait)))

    @cached_property
    def _ends(self) -> Integers:
        ends = (self.part.start, self.part.start - 1), (self.part.stop - 1, self.part.stop)
        return np.array([end for end in ends if 0 <= end[1] < len(self.mended)]).T

    @cached_property
    def _outside(self) -> Floats:
        value, trusted = self.readings.value, self.readings.trusted
        return np.delete(value, self.part)[np.delete(trusted, self.part)]

    @cached_property
    def _step(self) -> float:
        return usual_step(self._outside)


def usual_step(readings: Floats) -> float:
    """The size that 95% of the changes from one reading to the next stay below."""
    return float(quantiles(np.abs(np.diff(readings)), [0.95])[0][0])
