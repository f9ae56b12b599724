"""The self-check's verdict: each method's error on held-out cells, and the mix to use."""

from __future__ import annotations

import math

import torch
from scipy.optimize import nnls
from torch import Tensor, nn

from torch_gtsp.errors import counted
from torch_gtsp.models.base import NINETY_PERCENT

SIMPLE = (
    "edge mean",
    "linear interpolation",
    "time of day",
    "divergence-free",
    "curl-free",
    "line graph",
)
_CAUTION = 40.0  # the default mix counts as much as this many independent held-out cells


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
        self.names = (*default, *SIMPLE)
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
        if total == 0:  # a stored blend may rest on methods that don't apply to this table
            return answers[self.names[0]]
        mixed = torch.zeros_like(answers[self.names[0]])
        for name, weight in weights.items():
            mixed.add_(answers[name], alpha=weight / total)
        return mixed

    def fit(self, answers: dict[str, Tensor], truth: Tensor) -> None:
        """Choose the mix with the least error, staying near the default where evidence is thin.

        The pull towards the default is in proportion to the best method's error. So the first
        method that is exact takes all the weight, however few cells were checked.
        """
        index = [self.names.index(name) for name in answers]
        residuals = torch.stack([answer - truth for answer in answers.values()]).flatten(1)
        errors = residuals.square().mean(1)
        exact = errors.min() <= 1e-12 * errors.max()
        level = errors <= 10 * errors.min() + 1e-20 * errors.max()  # apart by rounding alone
        best = int(level.nonzero()[0] if exact else errors.argmin())
        weights = torch.eye(len(index), dtype=torch.float64)[best]
        if not exact:
            residuals = residuals / (errors[best] * residuals.shape[1]).sqrt()
            # Errors on one row go together, and a few wild rows tell less than many mild ones.
            by_row = residuals[best].square().view(len(truth), -1).sum(1)
            pull = (_CAUTION * by_row.square().sum()).sqrt()
            away = torch.eye(len(index)) - self.weights[index][:, None]
            system = torch.cat([residuals.T, pull * away, torch.ones(1, len(index))])
            target = torch.zeros(len(system), dtype=torch.float64)
            target[-1] = 1
            weights = torch.from_numpy(nnls(system.numpy(), target.numpy())[0])
            weights = weights * (weights > 0.02 * weights.sum())
        self.weights.zero_()[index] = weights / weights.sum()
        energy = truth.square().mean().clamp_min(1e-300)
        self.errors[index] = errors / energy
        self.errors[-1] = (self.mix(answers) - truth).square().mean() / energy
        self.checked.fill_(len(truth))

    def describe(self, what: str) -> list[str]:
        if not self.checked:
            return []
        errors = dict(zip(self.names, self.errors.tolist(), strict=False))
        tried = sorted((errors[name], name) for name in SIMPLE if errors[name] >= 0)
        shares = sorted(zip(self.weights.tolist(), self.names, strict=True), reverse=True)
        return [
            f"Self-check in training, on {counted(int(self.checked), what)} held out: "
            f"error {self.errors[-1]:.3g}, "
            f"against {', '.join(f'{name} {error:.3g}' for error, name in tried)}.",
            f"The answer is {', '.join(f'{share:.0%} {name}' for share, name in shares if share)}.",
        ]


def calibration(residuals: Tensor, deviations: Tensor) -> float:
    """The factor on ``deviations`` with which normal 90% intervals cover 90% of ``residuals``.

    A few lucky residuals must not shrink the intervals to nothing, so it starts from one.
    """
    ratios = (residuals.abs() / deviations.clamp_min(1e-300)).flatten().sort().values
    if len(ratios) == 0:
        return 1.0
    found = float(ratios[min(int(0.9 * (len(ratios) + 1)), len(ratios) - 1)]) / NINETY_PERCENT
    return max(found, math.exp(-len(ratios) / 20))
