"""What the other edges say that an edge should have read."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torch_gtsp.screening.robust import (
    Floats,
    Integers,
    deviation,
    interpolated,
    mean,
)

_REACH = 6  # edges of nearest size that count as adjacent on each side at a node: hubs stay cheap
_PREDICTORS = 12  # among which an adjacent edge counts as twice as well correlated
_SEARCHED = 512  # edges on each side, in an order that follows the network, that may be predictors
_FOLDS = 5
_PENALTIES = np.array([1e-5, 3e-3, 0.1, 3.0])  # a reading, with predictors of unit variance
_BATCH = 2_000_000  # numbers that are gathered at once


def adjacency(ends: Integers, size: Floats) -> sparse.csr_array:
    """Which edges share a node, ``[edges, edges]``. Those that share both always count."""
    edges = ends.shape[1]
    pair = ends.min(0) * (ends.max() + 1) + ends.max(0)
    group = np.concatenate([ends.ravel(), -1 - pair])
    order = np.lexsort((np.tile(size, 3), group))
    group, edge = group[order], order % edges
    found = [
        np.stack([edge[:-k], edge[k:]])[:, group[:-k] == group[k:]] for k in range(1, _REACH + 1)
    ]
    pairs = np.concatenate(found, axis=1)
    pairs = pairs[:, pairs[0] != pairs[1]]
    matrix = sparse.csr_array((np.ones(pairs.shape[1]), pairs), (edges, edges))
    return (matrix + matrix.T).sign()


def choose_predictors(standard: Floats, adjacency: sparse.csr_array) -> Integers:
    """For each edge, the adjacent and the other edges that follow it best. -1 pads a row."""
    edges, steps = standard.shape
    sample = standard[:, :: 1 + steps // 1000].clip(-4, 4).astype(np.float32)
    sample /= np.linalg.norm(sample, axis=1, keepdims=True) + 1e-30
    chosen = np.full((edges, min(_PREDICTORS, edges, max(steps // 5, 2))), -1)
    order = reverse_cuthill_mckee(sparse.csr_matrix(adjacency), symmetric_mode=True)
    for start in range(0, edges, _SEARCHED):
        rows = order[start : start + _SEARCHED]
        near = order[max(start - _SEARCHED, 0) : start + 2 * _SEARCHED]
        columns = np.union1d(near, adjacency[rows].indices)
        score = np.abs(sample[rows] @ sample[columns].T) * (rows[:, None] != columns)
        score *= 1 + adjacency[rows][:, columns].toarray()
        best = np.argpartition(-score, chosen.shape[1] - 1, axis=1)[:, : chosen.shape[1]]
        chosen[rows] = np.where(np.take_along_axis(score, best, 1) > 0, columns[best], -1)
    return chosen


def standardised(x: Floats, times: Floats) -> Floats:
    """Each row with its gaps interpolated, in standard deviations from its mean."""
    spread = deviation(x)
    return np.asarray((interpolated(x, times) - mean(x)) / np.where(spread > 0, spread, np.inf))


def regress(targets: Floats, standard: Floats, predictors: Integers) -> Floats:
    """Ridge regressions of each row of ``targets`` on its ``predictors``, rows of ``standard``.

    The series is cut into folds, and each is predicted from the others. So a fault can't explain
    itself, and the residuals are as large as they would be on new data. They choose the penalty.
    """
    rows = max(_BATCH // (targets.shape[1] * (predictors.shape[1] + 2)), 1)
    parts = (slice(start, start + rows) for start in range(0, len(targets), rows))
    return np.concatenate([_out_of_fold(targets[p], standard, predictors[p]) for p in parts])


def _out_of_fold(targets: Floats, standard: Floats, predictors: Integers) -> Floats:
    (rows, steps), width = targets.shape, predictors.shape[1] + 1
    level, length = mean(targets), -(-steps // _FOLDS)
    # The columns are the predictors, a constant, and the target.
    design = np.zeros((rows, width + 1, _FOLDS * length))
    design[:, :-2, :steps] = standard[predictors]
    design[:, :-2][predictors < 0] = 0
    design[:, -2], design[:, -1, :steps] = 1, np.nan_to_num(targets - level)
    known = np.zeros((rows, 1, _FOLDS * length))
    known[:, 0, :steps] = ~np.isnan(targets)
    folds, used = (
        part.reshape(rows, -1, _FOLDS, length).swapaxes(1, 2) for part in (design, design * known)
    )
    gram = used @ used.swapaxes(2, 3)
    rest = gram.sum(1, keepdims=True) - gram
    ridge = np.diag(np.append(np.ones(width - 1), 1e-6)) * (rest[..., -2:-1, -2:-1] + 1)
    systems = rest[..., :-1, :-1] + _PENALTIES[:, None, None, None, None] * ridge
    weights = np.linalg.solve(systems, rest[None, ..., :-1, -1:])
    error = (weights * (gram[..., :-1, :-1] @ weights - 2 * gram[..., :-1, -1:])).sum((2, 3, 4))
    best = weights[error.argmin(0), np.arange(rows)]
    found = (best.swapaxes(2, 3) @ folds[:, :, :-1]).reshape(rows, -1)
    return np.asarray(found[:, :steps] + level)
