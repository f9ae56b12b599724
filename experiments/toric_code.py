"""The toric code's threshold under independent flips, decoded by minimum-weight matching."""

import numpy as np
import pandas as pd
import torch
from scipy.optimize import curve_fit

from experiments import _study
from torch_gtsp.algebra import HomologicalCode
from torch_gtsp.topology import torus

BATCH = 1000


def failures(code, rate, batches, generator):
    """How many noisy copies of the zero word are corrected into another class."""
    noisy = (torch.rand(code.length, BATCH, generator=generator) < rate for _ in range(batches))
    return sum(int(code.message(words).any(0).sum()) for words in noisy)


def threshold(table):
    """Near the threshold, every size lies on one curve in ``(rate - threshold) size^(1 / nu)``."""

    def curve(points, critical, nu, *coefficients):
        return np.polyval(coefficients, (points[0] - critical) * points[1] ** (1 / nu))

    points, guess = table[["rate", "size"]].T.to_numpy(), [table["rate"].mean(), 1.5, 0, 1, 0.3]
    best, covariance = curve_fit(curve, points, table["failed"], guess, table["error"], True)
    return best[0], covariance[0, 0] ** 0.5


def main(argv=None):
    args = _study.parser(__doc__).parse_args(argv)
    sizes, batches, reach = ((4, 8), 2, 0.03) if args.small else ((8, 12, 16, 24), 20, 0.01)
    generator, rows = torch.Generator().manual_seed(args.seed), []
    for size in sizes:
        code, shots = HomologicalCode(torus(size)), batches * BATCH
        for rate in np.linspace(0.1 - reach, 0.1 + reach, 5):
            share = failures(code, rate, batches, generator) / shots
            rows.append((size, rate, share, (share * (1 - share) / shots) ** 0.5))
    table = pd.DataFrame(rows, columns=["size", "rate", "failed", "error"])
    table["threshold"], table["threshold error"] = critical, error = threshold(table)
    drawn, axes = _study.figure()
    for size, part in table.groupby("size"):
        axes.errorbar(part["rate"], part["failed"], part["error"], label=f"L = {size}")
    axes.axvspan(critical - error, critical + error, color="0.8", label=f"threshold {critical:.2%}")
    axes.set(xlabel="chance that a bit flips", ylabel="share of logical failures")
    axes.locator_params("x", nbins=5)
    axes.legend()
    _study.write(args.output, "toric_code", table, drawn)
    return table


if __name__ == "__main__":
    main()
