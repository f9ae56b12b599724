"""Timing, and the rows of the table."""

import gc
import time
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Row:
    work: str
    on: str
    ours: str
    peer: str
    result: str

    def __str__(self):
        return f"| {self.work} | {self.on} | {self.ours} | {self.peer} | {self.result} |"


HEADER = "| work | on | ours | peer | result |\n|---|---|---|---|---|"


def clock():
    """CPU time with one thread, which other programs hardly disturb. Wall time with more."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def seconds(function, repeats=1):
    """The least time of several calls, and the last result."""
    (best,), (result,) = in_turn([function], repeats)
    return best, result


def in_turn(functions, repeats):
    """Like ``seconds`` for several functions. They take turns, so that all meet the same load."""
    best, results = [float("inf")] * len(functions), [None] * len(functions)
    gc.collect()
    for _ in range(repeats):
        for i, function in enumerate(functions):
            results[i] = None
            start = clock()
            results[i] = function()
            best[i] = min(best[i], clock() - start)
    return best, results


def duration(time):
    return f"{time:.3g} s" if time >= 0.9995 else f"{1000 * time:.3g} ms"


def difference(ours, theirs):
    """The largest relative error between two lists of arrays."""
    pairs = [(torch.as_tensor(a), torch.as_tensor(b)) for a, b in zip(ours, theirs, strict=True)]
    return max(float((a - b).norm() / b.norm()) for a, b in pairs)


def race(*, work, on, ours, peer, theirs, gap, tolerance):
    """The row for two times. It is an error if the answers differ by more than the tolerance."""
    if not gap <= tolerance:
        raise AssertionError(f"{work} on {on} differs from {peer} by {gap:.1e}.")
    ratio = theirs / ours
    result = f"{ratio:.1f}x" if ratio < 20 else f"{ratio:,.0f}x"
    return Row(work, on, duration(ours), f"{peer}: {duration(theirs)}", result)
