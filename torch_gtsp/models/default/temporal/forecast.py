"""Forecasts: a seasonal profile, and a regression for each step ahead on what it leaves."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gtsp.data.flows import DAY
from torch_gtsp.models.default.temporal.clock import Series, adjacent_mean, find_periods

_CELLS = 60_000  # from which each regression learns
_REFIT = 1.1  # a regression serves all steps ahead up to this many times its own
_RIDGE = 1e-3
_HALF_LIFE = 0.1  # periods, after which an error counts half in the choice among forecasts
_SHARPNESS = 1.5  # a forecast's share falls with this power of its squared error
_FACTORS, _FACTOR_RIDGE, _FOLDS = 8, 0.05, 10
_EVEN = 0.5  # the power of its size by which an edge's errors are divided, so that none rules alone


def forecast(series: Series, dated: bool, horizon: int) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation ``[edges, horizon]`` of the steps after a whole series.

    One regression is shared by all edges, and is trained on forecasts from the series' own past.
    Another is each edge's own, on the state of the whole network. They are combined with the last
    value and the last period, as by Bates and Granger: each counts by how well it has done lately,
    on that edge and on the whole network.
    """
    x, steps = series.values, len(series.times)
    center, spread = x.mean(1, True), x.std(1, correction=0, keepdim=True)
    x = x - center
    found = find_periods(x / spread.clamp_min(1e-300), series.spacing, dated)
    period = max(round(found[0] / series.spacing), 1) if found else 1
    step = torch.arange(steps + horizon)
    profile = _profile(x, step % period) * (period > 1)
    # Weeks, or what else the periods make up, change the profile by what is left over.
    groups = [step % round(longer / series.spacing) for longer in found[1:]]
    if found[:1] == [DAY] and dated:
        times = torch.cat([series.times, series.times[-1] + series.spacing * (1 + step[:horizon])])
        groups.append(step % period + period * ((times // DAY + 3) % 7 >= 5))
    others = [_profile(x, group, profile) for group in groups]
    seasonal = [profile, *others, *map(adjacent_mean, (profile, *others[-1:]))]
    rest = x - profile[:, :steps]
    recent = [x, *(_recent(rest, width) for width in (2, 4, 12, max(period, 24)))]
    recent += [part[:, :steps] for part in seasonal]

    state = _state(rest, max(period, 24))

    def features(origins: Tensor, ahead: int) -> Tensor:
        back = period * math.ceil(ahead / period)
        earlier = [rest[:, (origins + h - back).clamp(0, steps - 1)] for h in (ahead, 0)]
        at_target = [part[:, origins + ahead] for part in seasonal]
        return torch.stack([*(part[:, origins] for part in recent), *earlier, *at_target], 2)

    def candidates(inputs: Tensor, origins: Tensor, ahead: int, slopes: Tensor) -> Tensor:
        before = (origins + ahead - period * math.ceil(ahead / period)).clamp_min(0)
        shared = _from_state(state, rest, ahead, origins) + profile[:, origins + ahead]
        return torch.stack([inputs @ slopes, shared, x[:, origins], x[:, before]], 2)

    mean, deviation = x[:, -1:].repeat(1, horizon), spread.repeat(1, horizon)
    weight, fitted, slopes = spread.clamp_min(1e-6 * spread.max() + 1e-300) ** -_EVEN, 0, None
    for ahead in range(1, horizon + 1):
        if ahead > _REFIT * fitted and 2 * ahead + 8 < steps:
            origins = torch.linspace(
                0, steps - 1 - ahead, min(steps - ahead, _CELLS // len(x) + 8)
            ).long()
            inputs, target, fitted = features(origins, ahead), x[:, origins + ahead], ahead
            rows, wanted = (inputs * weight[..., None]).flatten(0, 1), (target * weight).flatten()
            gram = rows.T @ rows
            ridge = _RIDGE * ((target - inputs[..., 0]) * weight).square().sum()
            slopes = torch.linalg.solve(
                gram + (ridge + 1e-12 * gram.trace() + 1e-300) * torch.eye(len(gram)),
                rows.T @ wanted,
            )
            errors = (candidates(inputs, origins, ahead, slopes) - target[..., None]).square()
            lately = 0.5 ** ((origins[-1] - origins) / (_HALF_LIFE * max(period, 24)))
            own = torch.einsum("eoc,o->ec", errors, lately.to(x)) + 1e-300
            shares = (-_SHARPNESS * (own.log() + (own * weight.square()).sum(0).log())).softmax(1)
            error = (errors.mean(1) * shares).sum(1).sqrt()
        if slopes is not None:
            last = step[steps - 1 : steps]
            mean[:, ahead - 1] = (
                candidates(features(last, ahead), last, ahead, slopes)[:, 0] * shares
            ).sum(1)
            deviation[:, ahead - 1] = error
    return center + mean, deviation


def _state(x: Tensor, width: int) -> Tensor:
    """The leading factors, their recent means, and their sums, which act as a tank's level does."""
    factors = torch.linalg.svd(x, full_matrices=False).Vh[:_FACTORS] * x.shape[1] ** 0.5
    stored = factors.cumsum(1)
    stored = stored / (stored.std(1, correction=0, keepdim=True) + 1)
    return torch.cat([factors, *(_recent(factors, steps) for steps in (4, 12, width)), stored])


def _from_state(state: Tensor, x: Tensor, ahead: int, origins: Tensor) -> Tensor:
    """A ridge regression's forecast from each origin, fitted without the steps around it."""
    known = max(x.shape[1] - ahead, 0)
    inputs, target = state[:, :known], x[:, x.shape[1] - known :]
    gram = inputs @ inputs.T + _FACTOR_RIDGE * x.shape[1] * torch.eye(len(state))
    moments, found = inputs @ target.T, x.new_empty(len(x), len(origins))
    fold, own = torch.arange(known) * _FOLDS // max(known, 1), origins * _FOLDS // max(known, 1)
    for number in own.unique():
        left = inputs[:, fold == number]
        slopes = torch.linalg.solve(
            gram - left @ left.T, moments - left @ target[:, fold == number].T
        )
        found[:, own == number] = slopes.T @ state[:, origins[own == number]]
    return found


def _profile(x: Tensor, group: Tensor, default: Tensor | None = None) -> Tensor:
    """At each step, past or future, the mean of the other steps in its group."""
    known, padded = group[: x.shape[1]], torch.nn.functional.pad(x, (0, len(group) - x.shape[1]))
    totals = x.new_zeros(len(x), int(group.max()) + 1).index_add_(1, known, x)[:, group] - padded
    counts = known.bincount(minlength=int(group.max()) + 1)[group]
    counts[: len(known)] -= 1
    return torch.where(counts > 0, totals / counts, 0 if default is None else default)


def _recent(x: Tensor, width: int) -> Tensor:
    """The mean of each step and those just before it."""
    total = x.cumsum(1)
    return (total - torch.nn.functional.pad(total, (width, 0))[:, : x.shape[1]]) / width
