"""Ridge regressions on the Gaussian process's answer, of each edge on the edges around it."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_gtsp.models.default.temporal.clock import adjacent_mean
from torch_gtsp.models.default.temporal.neighbourhoods import Neighbourhoods
from torch_gtsp.topology import CellComplex

_NEIGHBOURS = 160  # the cost grows with their square
_LANDMARKS, _DIRECTIONS = 128, 8  # radial basis functions, over so many principal components
# Penalties on the standardised slopes, far enough apart that a mix of them serves any noise.
_LIGHT, _MEDIUM, _HEAVY = 3.0, 20.0, 120.0


def regress_on_neighbours(
    X: CellComplex, values: Tensor, mean: Tensor, amplitude: Tensor, report: Callable[[float], None]
) -> list[Tensor]:
    """Predict each edge from its neighbours, at the step and the two beside, and from the state.

    The process is fitted on patches and has few numbers an edge. This sees every observed cell and
    has hundreds, so it finds ties between particular edges that the process smooths over.

    Args:
        X: The network.
        values: What was observed, ``[edges, steps]``.
        mean: The process's estimate, which stands in wherever a value is missing.
        amplitude: How noisy each step is.
        report: Told the share of the work that is done.

    Returns:
        The fits under a light, a medium and a heavy penalty. The last two discount noisy steps.
    """
    seen = values.isfinite()
    filled = values.where(seen, mean)
    now = ((filled - filled.mean(1, True)) / filled.std(1, correction=0, keepdim=True)).float()
    now = now.nan_to_num(0, 0, 0)
    beside = adjacent_mean(now)
    states, near = _likeness_to_landmarks(now), Neighbourhoods(X)
    answers = [mean.clone() for _ in range(3)]
    precision = (amplitude.reciprocal() / amplitude.reciprocal().mean()).float()
    for edge in (seen.any(1) & ~seen.all(1)).nonzero()[:, 0].tolist():
        others = torch.from_numpy(near.around(edge, _NEIGHBOURS)[1:])
        inputs, rows = torch.cat([now[others], beside[others], states]), seen[edge]
        known, target = inputs.T[rows], values[edge, rows]
        fits = (
            *_ridge(known, target, known.new_ones(len(target)), [_LIGHT]),
            *_ridge(known, target, precision[rows], [_MEDIUM, _HEAVY]),
        )
        for answer, (slopes, intercept) in zip(answers, fits, strict=True):
            answer[edge] = (slopes @ inputs).double() + intercept
        report((edge + 1) / len(values))
    return answers


def _ridge(
    inputs: Tensor, target: Tensor, weights: Tensor, ridges: list[float]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Weighted ridge regressions, over the inputs or the observations, whichever are fewer."""
    middle, level = (
        weights @ inputs / weights.sum(),
        weights.double() @ target / weights.double().sum(),
    )
    root = weights.sqrt()[:, None]
    inputs, right = (inputs - middle).mul_(root), (target - level).float()[:, None] * root
    wide = len(inputs) < inputs.shape[1]
    gram = (inputs @ inputs.T if wide else inputs.T @ inputs).double()
    right = (right if wide else inputs.T @ right).double()
    for ridge in ridges:
        factor = torch.linalg.cholesky(gram + (ridge + 1e-7 * gram.trace()) * torch.eye(len(gram)))
        solved = torch.cholesky_solve(right, factor)[:, 0].float()
        slopes = solved @ inputs if wide else solved
        yield slopes, level - middle @ slopes


def _likeness_to_landmarks(standard: Tensor) -> Tensor:
    """How like each step is to a few steps, in the network's main directions: curved features."""
    sample, steps = standard[:: 1 + len(standard) // 256].double(), standard.shape[1]
    powers, directions = torch.linalg.eigh(sample @ sample.T)
    powers = powers[-_DIRECTIONS:].clamp_min(1e-6)
    states = sample.T @ directions[:, -_DIRECTIONS:] * powers**-0.25
    landmarks = torch.randperm(steps, generator=torch.Generator().manual_seed(0))[:_LANDMARKS]
    distances = torch.cdist(states[landmarks], states).square()
    return 1.5 * (-4 * distances / distances.median().clamp_min(1e-12)).clamp_min(-20).exp().float()
