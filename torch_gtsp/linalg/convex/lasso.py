"""Least squares with an L1 penalty, for operators that are too dense to factor."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gtsp.linalg.solve import Operator, conjugate_gradient, implicit_solve, warn_if_short


def lasso(
    synthesize: Operator,
    analyze: Operator,
    b: Tensor,
    strength: Tensor | float,
    *,
    tolerance: float,
    max_steps: int,
) -> Tensor:
    """The ``c`` that minimises ``|A c - b|^2 + strength * |c|_1``, given ``A`` and its transpose.

    It is differentiable in ``b``, the strength and whatever the operators use.
    """
    pull = analyze(b)
    with torch.no_grad():
        if strength > 0 and pull.any():
            c = _accelerated(synthesize, analyze, b, float(strength) / 2, tolerance, max_steps)
        else:
            c = torch.zeros_like(pull)
    support = (c != 0) | torch.as_tensor(strength == 0, device=c.device)
    right = (pull - strength / 2 * c.sign()) * support

    def multiply(v: Tensor) -> Tensor:
        return analyze(synthesize(v * support)) * support

    def solve(v: Tensor) -> Tensor:
        flat, left = conjugate_gradient(
            lambda w: multiply(w.view_as(c)).flatten(),
            (v * support).flatten(),
            tolerance=1e-12,
            max_steps=max_steps,
        )
        warn_if_short("The least-squares fit", left, tolerance)
        return flat.view_as(c)

    if strength > 0 and not (torch.is_grad_enabled() and right.requires_grad):
        return c
    # On its support the minimiser solves a linear system, which carries the gradients.
    return implicit_solve(multiply, right, solve)


def _accelerated(
    synthesize: Operator,
    analyze: Operator,
    b: Tensor,
    threshold: float,
    tolerance: float,
    max_steps: int,
) -> Tensor:
    """FISTA with restarts, until the relative duality gap is within the tolerance."""
    probe = analyze(b)
    for _ in range(30):
        probe = analyze(synthesize(probe / probe.norm()))
    step, gap = 1 / (1.05 * float(probe.norm())), math.inf
    c, ahead, age = torch.zeros_like(probe), torch.zeros_like(probe), 0
    for count in range(1, max_steps + 1):
        moved = torch.add(ahead, analyze(b - synthesize(ahead)), alpha=step)
        before, c = c, torch.nn.functional.softshrink(moved, step * threshold)
        change = c - before
        age = 0 if torch.dot((ahead - c).flatten(), change.flatten()) > 0 else age + 1
        ahead = torch.add(c, change, alpha=age / (age + 3))
        if count % 20 == 0 or count == max_steps:
            residual = b - synthesize(c)
            dual = residual * (threshold / analyze(residual).abs().max()).clamp(max=1)
            primal = residual.square().sum() / 2 + threshold * c.abs().sum()
            gap = float(1 - (dual * (b - dual / 2)).sum() / primal)
            if gap <= tolerance:
                break
    warn_if_short("The lasso", gap, tolerance)
    return c
