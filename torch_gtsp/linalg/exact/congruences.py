"""The lightest integer solution of equations and congruences, as an integer program."""

from __future__ import annotations

import math
import time
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.linalg.sparse import SparseMatrix

# HiGHS works in floats, and takes a number within a millionth of an integer for that integer.
# Beyond these sizes, that could hide a better solution.
_LARGEST_ENTRY = 10**5
_LARGEST_COST = 1e9


def lightest_solution(
    matrix: SparseMatrix,
    moduli: list[int],
    start: Tensor,
    *,
    modulus: int = 0,
    hamming: bool = False,
    weights: Tensor | None = None,
    p: float = 1,
    time_limit: float = math.inf,
) -> tuple[Tensor, bool]:
    """The ``y`` of least weighted p-norm for which ``A y`` and ``A start`` agree.

    Args:
        matrix: The integer matrix ``A``.
        moduli: What each row counts modulo, with zero for an equation.
        start: One solution, ``[columns]``. The answer is never heavier.
        modulus: n if the entries of ``y`` are residues, which have the Lee norm.
        hamming: Count the non-zero residues instead.
        weights: One for each column.
        p: The exponent, which may be infinite.
        time_limit: The seconds after which to settle for the best so far.

    Returns:
        The solution, and whether it was proved to be the lightest.
    """
    import numpy as np

    deadline = time.monotonic() + time_limit
    best = _balanced(start, modulus).cpu().numpy()
    w = np.ones(len(best)) if weights is None else weights.detach().cpu().double().numpy()
    if not best.any():
        return start, True
    a = matrix.with_values(_balanced(matrix.values, modulus)).to_scipy()
    program = _Program(a, np.array(moduli, dtype=float), best, modulus, hamming, w / w.min(), p)
    proved = False
    while not proved and program.fits and (left := deadline - time.monotonic()) > 0:
        y, finished, bound = program.solve(left)
        if y is None or not _agree(matrix, moduli, torch.from_numpy(y).to(start) - start):
            break
        best = min(best, y, key=program.cost)
        proved = finished and program.cost(best) <= bound + 1e-6 + 1e-9 * abs(bound)
        if not finished or not (proved or program.add_secants(abs(y))):
            break
    found = torch.from_numpy(best).to(start)
    return (found % modulus if modulus else found), proved and program.trusted(best)


def _balanced(x: Tensor, modulus: int) -> Tensor:
    if not modulus:
        return x
    x = x % modulus
    return torch.where(x > modulus // 2, x - modulus, x)


def _agree(matrix: SparseMatrix, moduli: list[int], difference: Tensor) -> bool:
    sums = zip((matrix @ difference).tolist(), moduli, strict=True)
    return not any(total % n if n else total for total, n in sums)


class _Program:
    """The variables are the positive and negative parts of ``y``, quotients, and costs.

    A power is convex, so on integers it is the greatest of its secants. They are added as needed.
    """

    def __init__(
        self, a: Any, moduli: Any, start: Any, modulus: int, hamming: bool, w: Any, p: float
    ) -> None:
        import numpy as np
        from scipy.sparse import diags_array, hstack

        self.w, self.p, self.hamming = w, p, hamming and modulus > 3
        self.size, self.secants = len(start), set[tuple[int, int]]()
        self.entry = max(abs(a.data).max(initial=0), max(moduli, default=0))
        with np.errstate(over="ignore"):
            heaviest = max(self.cost(start), self.cost(np.ones(self.size)))
        self.fits = self.entry <= 10 * _LARGEST_ENTRY and heaviest <= 1000 * _LARGEST_COST
        if not self.fits:
            return
        norm = self.cost(start) ** (1 if p == math.inf else 1 / p)
        reach = np.floor(norm / w * (1 + 1e-9))
        if modulus:
            reach = np.minimum(modulus // 2, reach * (modulus if self.hamming else 1))
        self.reach = reach, np.minimum(reach, (modulus - 1) // 2) if modulus else reach
        self.linear = not self.hamming and p != math.inf and (p == 1 or reach.max() <= 1)
        self.right = (a @ start).astype(float)
        self.right[moduli > 0] %= moduli[moduli > 0]
        quotients = diags_array(-moduli).tocsc()[:, moduli > 0]
        self.equations = hstack([a, -a, quotients])
        for near in (0 * start, np.ones_like(start), abs(start), abs(start) // 2):
            self.add_secants(near)

    def cost(self, y: Any) -> float:
        """The p-th power of the norm, or the norm itself if p is infinite."""
        sizes = self.w * (y != 0 if self.hamming else abs(y.astype(float)))
        return float(sizes.max() if self.p == math.inf else (sizes**self.p).sum())

    def trusted(self, y: Any) -> bool:
        return bool(self.entry <= _LARGEST_ENTRY and self.cost(y) <= _LARGEST_COST)

    def add_secants(self, sizes: Any) -> bool:
        """Make each cost exact at these sizes and their neighbours. Says whether any was new."""
        count = len(self.secants)
        if not (self.linear or self.hamming or self.p == math.inf):
            for step in (-1, 0):
                self.secants.update(enumerate((sizes + step).clip(0).tolist()))
        return len(self.secants) > count

    def _costs(self) -> tuple[Any, Any, Any, Any]:
        """The rows ``sizes @ |y| + extra @ t <= limit`` on new variables, and their prices."""
        import numpy as np
        from scipy.sparse import block_array, csr_array, diags_array, eye_array

        n, one = self.size, eye_array(self.size, format="csr")
        if self.linear:
            return csr_array((0, n)), csr_array((0, 0)), np.zeros(0), np.zeros(0)
        top, used = csr_array(-np.ones((n, 1))), diags_array(-self.reach[0])
        if self.p == math.inf and self.hamming:
            extra = block_array([[used, None], [diags_array(self.w), top]])
            return eye_array(2 * n, n), extra, np.zeros(2 * n), np.r_[np.zeros(n), 1]
        if self.p == math.inf:
            return diags_array(self.w), top, np.zeros(n), np.ones(1)
        if self.hamming:
            return one, used, np.zeros(n), self.w**self.p
        cells, at = np.array(sorted(self.secants)).T
        value = at.astype(float) ** self.p
        slope = (at + 1.0) ** self.p - value
        return diags_array(slope) @ one[cells], -one[cells], slope * at - value, self.w**self.p

    def solve(self, seconds: float) -> tuple[Any, bool, float]:
        """A solution or ``None``, whether the search finished, and a bound on the least cost."""
        import numpy as np
        from scipy.optimize import milp
        from scipy.sparse import block_array, csr_array, hstack

        n, known = self.size, self.equations.shape[1]
        sizes, extra, limit, prices = self._costs()
        ties = hstack([sizes, sizes, csr_array((len(limit), known - 2 * n))])
        rows = block_array([[self.equations, None], [ties, extra]], format="csr")
        own = self.w**self.p if self.linear else np.zeros(n)
        whole = np.r_[np.ones(known), np.arange(len(prices)) < (n if self.hamming else 0)]
        lower, upper = np.zeros(len(whole)), np.full(len(whole), np.inf)
        lower[2 * n : known], upper[: 2 * n] = -np.inf, np.concatenate(self.reach)
        result = milp(
            np.r_[own, own, np.zeros(known - 2 * n), prices],
            integrality=whole,
            bounds=(lower, upper),
            constraints=(rows, np.r_[self.right, limit - np.inf], np.r_[self.right, limit]),
            options={"mip_rel_gap": 0, "time_limit": seconds},
        )
        if result.x is None:
            return None, False, 0.0
        parts = result.x[: 2 * n].round().astype(np.int64)
        return parts[:n] - parts[n:], result.status == 0, float(result.mip_dual_bound)
