"""Which bounds hold a least-squares solution back."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torch_gtsp.linalg.solve import warn_if_short
from torch_gtsp.linalg.symmetric import Array

_STIFFNESS = 1e6  # of a bound's penalty, over the largest weight
_FULL_STEPS, _DAMPED_STEPS, _BISECTIONS = 15, 60, 40
_INSIDE = 1e-13  # of the solution's size, by which a held unknown must move in to be let go


def active_bounds(
    solve: Callable[[Array, Array], Array],
    slope: Callable[[Array, Array], float],
    lower: Array,
    upper: Array,
    largest: float,
) -> Array:
    """For each unknown, -1 if the minimiser rests on its lower bound, 1 on its upper, or else 0.

    It is Newton's method on a stiff penalty for leaving the bounds, so no step is infeasible. Full
    steps settle in a few solves as a rule, but can cycle. Then the stiffness rises slowly instead,
    and a line search makes each stage converge.

    Args:
        solve: The minimiser with these further weights, which pull the unknowns to these values.
        slope: Half the objective's derivative at a point, along a direction.
        lower: Each unknown's bound, or minus infinity.
        upper: The same from above.
        largest: The largest finite weight.
    """

    def sides(y: Array, held: Array) -> Array:
        margin = _INSIDE * np.abs(y).max() * (2 * np.abs(held) - 1)
        return np.where(
            y < lower + margin * (held <= 0), -1, 1 * (y > upper - margin * (held >= 0))
        )

    def pulled(held: Array, stiffness: float) -> Array:
        return solve(stiffness * np.abs(held), np.select([held < 0, held > 0], [lower, upper]))

    held = np.zeros(len(lower), int)
    for _ in range(_FULL_STEPS):
        y = pulled(held, _STIFFNESS * largest)
        if np.array_equal(held, held := sides(y, held)):
            return held
    for stiffness in largest * np.geomspace(1 / _STIFFNESS, _STIFFNESS, 13):
        for _ in range(_DAMPED_STEPS):
            target = pulled(held, stiffness)
            if settled := np.array_equal(held, sides(target, held)):
                y = target
                break
            step, length, move = target - y, 1.0, 1.0
            for _ in range(_BISECTIONS):
                at, move = y + length * step, move / 2
                rising = slope(at, step) + stiffness * (at - at.clip(lower, upper)) @ step > 0
                length = length - move if rising else min(length + move, 1)
            y = y + (length + move) * step
            held = sides(y, held)
    warn_if_short("The search for active bounds", 0.0 if settled else float(np.abs(step).max()), 0)
    return held
