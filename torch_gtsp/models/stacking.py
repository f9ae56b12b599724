"""Stacking: each method's error on held-out cells, and the blend of them that errs least."""

from __future__ import annotations

import math

import torch
from scipy.optimize import nnls
from torch import Tensor, nn

from torch_gtsp.data.estimate import NINETY_PERCENT
from torch_gtsp.errors import counted
from torch_gtsp.models.baselines import SIMPLE_METHODS
from torch_gtsp.models.holdout import folds

_CAUTION = 40.0  # the default mix counts as much as this many independent held-out cells
_LEAST_WEIGHT = 0.02  # a method with less is dropped, which saves running it
_FAR_WORSE = 10.0  # times the best squared error
_FOLDS = 5


class Stacking(nn.Module):
    """Weights over our own methods and the simple ones. They are non-negative and sum to one.

    Args:
        default: Our methods' names, and their weights before anything is checked.
    """

    weights: Tensor
    errors: Tensor
    checked: Tensor

    def __init__(self, default: dict[str, float]) -> None:
        super().__init__()
        self.names = (*default, *SIMPLE_METHODS)
        weights = torch.tensor([default.get(name, 0.0) for name in self.names], dtype=torch.float64)
        self.register_buffer("weights", weights)
        self.register_buffer("errors", weights.new_full((len(self.names) + 1,), torch.nan))
        self.register_buffer("checked", torch.tensor(0))

    def weight(self, name: str) -> float:
        return float(self.weights[self.names.index(name)])

    def settle_on(self, name: str) -> None:
        """Use one method alone, until a check says otherwise."""
        self.weights.zero_()[self.names.index(name)] = 1

    def mix(self, answers: dict[str, Tensor]) -> Tensor:
        weights = {name: self.weight(name) for name in answers}
        total = sum(weights.values())
        first = next(iter(answers.values()))
        if total == 0:  # a stored blend may rest on methods that don't apply to this table
            return first
        mixed = torch.zeros_like(first)
        for name, weight in weights.items():
            mixed.add_(answers[name], alpha=weight / total)
        return mixed

    def fit(self, answers: dict[str, Tensor], truth: Tensor, group: Tensor | None = None) -> Tensor:
        """Choose the mix, and cross-validate it.

        Args:
            answers: Each method's estimate of ``truth``.
            truth: The held-out values, with a row for each cell or edge.
            group: Numbers the rows that err together, such as the cells of one gap, from zero.

        Returns:
            The estimate of each row by a mix that was chosen without its group.
        """
        index = [self.names.index(name) for name in answers]
        stacked = torch.stack(list(answers.values()))
        residuals, default = stacked - truth, self.weights[index]
        group = torch.arange(len(truth)) if group is None else group
        fold = folds(int(group.max()) + 1, _FOLDS)[group]
        validated = torch.empty_like(truth)
        for left_out in fold == fold.unique()[:, None]:
            weights = _best_mix(residuals[:, ~left_out], default)
            validated[left_out] = torch.tensordot(weights, stacked[:, left_out], 1)
        self.weights.zero_()[index] = _best_mix(residuals, default)
        energy = truth.square().mean().clamp_min(1e-300)
        self.errors[index] = residuals.square().flatten(1).mean(1) / energy
        self.errors[-1] = (validated - truth).square().mean() / energy
        self.checked.fill_(len(truth))
        return validated

    def describe(self, what: str) -> list[str]:
        if not self.checked:
            return []
        errors = dict(zip(self.names, self.errors.tolist(), strict=False))
        tried = sorted((errors[name], name) for name in SIMPLE_METHODS if errors[name] >= 0)
        shares = sorted(zip(self.weights.tolist(), self.names, strict=True), reverse=True)
        return [
            f"Self-check in training, on {counted(int(self.checked), what)} held out: "
            f"error {self.errors[-1]:.3g}, "
            f"against {', '.join(f'{name} {error:.3g}' for error, name in tried)}.",
            f"The answer is {', '.join(f'{share:.0%} {name}' for share, name in shares if share)}.",
        ]


def _best_mix(residuals: Tensor, default: Tensor) -> Tensor:
    """The weights with the least error, staying near the default where evidence is thin.

    The pull towards the default is in proportion to the best method's error. So the first
    method that is exact takes all the weight, however few cells were checked.
    """
    count, rows = residuals.shape[:2]
    identity = torch.eye(count, dtype=torch.float64)
    default = default / default.sum() if default.any() else identity[0]
    if rows == 0:
        return default
    residuals = residuals.flatten(1)
    errors = residuals.square().mean(1)
    if errors.min() <= 1e-12 * errors.max():
        tied = errors <= 10 * errors.min() + 1e-20 * errors.max()  # apart by rounding alone
        return identity[tied.nonzero()[0, 0]]
    # A far worse method could add little, and where it seems to, that is mostly luck.
    near = errors <= _FAR_WORSE * errors.min()
    residuals = residuals / (errors.min() * residuals.shape[1]).sqrt()
    # Errors on one row go together, and a few wild rows tell less than many mild ones.
    by_row = residuals[errors.argmin()].square().view(rows, -1).sum(1)
    pull = (_CAUTION * by_row.square().sum()).sqrt()
    system = torch.cat([residuals.T, pull * (identity - default[:, None]), identity.sum(0, True)])
    target = torch.zeros(len(system), dtype=torch.float64)
    target[-1] = 1
    weights = torch.from_numpy(nnls((system * (near | (default > 0))).numpy(), target.numpy())[0])
    weights = weights * (weights > _LEAST_WEIGHT * weights.sum())
    return weights / weights.sum()


def calibration(residuals: Tensor, deviations: Tensor) -> float:
    """The factor on ``deviations`` with which normal 90% intervals cover 90% of ``residuals``.

    A few lucky residuals must not shrink the intervals to nothing, so it starts from one.
    """
    ratios = (residuals.abs() / deviations.clamp_min(1e-300)).flatten().sort().values
    if len(ratios) == 0:
        return 1.0
    found = float(ratios[min(int(0.9 * (len(ratios) + 1)), len(ratios) - 1)]) / NINETY_PERCENT
    return max(found, math.exp(-len(ratios) / 20))
