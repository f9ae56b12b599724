"""Each edge as a Gaussian process regression on time and on the other edges."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.linalg import lapack
from torch import Tensor

from torch_gtsp.models.default.temporal.kernels import LEVEL, NOISE, TERMS

WEIGHT_RANGE = 1e6  # of a kernel's weight over the noise's; beyond it double precision gives out
_LARGEST_STEP = 30.0  # the factor by which one update may change a weight
# So many inputs, at the step and beside it, get a prior variance of their own: this share of the
# squared slope that the common prior finds. More of either fits noise.
_KEY_INPUTS, _RELEVANCE = (12, 4), 0.5
_ADJACENT = 4.0  # the factor on that variance for an edge that shares a node
_FEEDBACK = 1.0  # the share of the noise that guessed inputs hide, per share of inputs guessed


@dataclass(frozen=True)
class Block:
    """Some edges at some steps.

    Attributes:
        inputs: Standardised values at each step, and then beside it: ``[2 * edges, steps]``.
        variances: The variance of each input, which is zero for a reading.
        missing: Where there is no reading, ``[edges, steps]``.
        adjacent: Which edges share a node, ``[edges, edges]``.
        lags: How many steps apart each two steps are.
        earlier: What another table has told of the slopes: its ``gram``, and how many steps it had.
    """

    inputs: Tensor
    variances: Tensor
    missing: Tensor
    adjacent: Tensor
    lags: Tensor
    earlier: tuple[Tensor, int] | None = None


def regress(
    block: Block, targets: list[int], kernels: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Estimate the gaps of each target edge, from its readings and all the other inputs.

    All edges share one covariance between steps, so it is inverted once. An edge's gaps and its
    own two inputs are then taken out of that inverse by Woodbury's identity.

    Args:
        block: The table.
        targets: The edges to estimate.
        kernels: The time kernels at each lag, ``[lags, TERMS]``.
        weights: Their weights, and then the prior variance of a slope at the step and beside it.

    Returns:
        Means and variances ``[targets, steps]``, and weights under which the readings are likelier.
        With ``earlier`` regressions, the weights stay.
    """
    edges, steps = block.missing.shape
    size = weights[TERMS:].sqrt().repeat_interleave(edges)[:, None]
    inputs = block.inputs * size
    prior, pulled, before = torch.eye(len(inputs), dtype=inputs.dtype), inputs, 0
    if block.earlier is not None:
        products, before = block.earlier
        prior = torch.cholesky_inverse(torch.linalg.cholesky(prior + size * products * size.T))
        pulled = prior @ inputs
    covariance = (kernels @ weights[:TERMS])[block.lags].addmm_(inputs.T, pulled)
    precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance)).T
    solved = pulled @ precision
    slopes_covariance = prior - solved @ pulled.T
    key, prior_variance = _key_inputs(slopes_covariance, block.adjacent, steps + before)
    penalties = block.variances * size.square() * precision.diagonal().mean()

    means, variances = inputs[targets], inputs.new_zeros(len(targets), steps)
    residuals = torch.empty_like(means)
    for edge, mean, variance, residual in zip(targets, means, variances, residuals, strict=True):
        gaps, own_and_key = block.missing[edge].nonzero()[:, 0], key[edge]
        readings = before + steps - len(gaps)
        root = _inverse_root(precision.index_select(0, gaps).index_select(1, gaps))
        at_gaps = solved[own_and_key][:, gaps].T
        errors = root.T @ (root @ at_gaps)  # of kriging each of these inputs into the gaps
        without = slopes_covariance[own_and_key][:, own_and_key] + at_gaps.T @ errors
        without = torch.linalg.inv(without)  # takes these inputs out of the covariance
        kriging_variance = root.norm(dim=0).square() - (errors @ without * errors).sum(1)
        errors = errors @ without
        left = without - torch.eye(len(without), dtype=without.dtype)
        system, right = left[2:, 2:] + (1 / prior_variance[edge]).diag(), left[2:, 0]

        # Each cell shrinks the slopes on inputs that are guesses at its step. So two tied edges
        # that are both out rest on the others, and not on each other.
        systems = system + torch.diag_embed(readings * penalties[own_and_key[2:]][:, gaps].T)
        sides = torch.stack([right.expand(len(gaps), -1), errors[:, 2:]], 2)
        forms = sides.mT @ torch.linalg.solve(systems, sides)
        mean[gaps] += forms[:, 0, 1] - errors[:, 0]
        variance[gaps] = (
            (left[0, 0] - forms[:, 0, 0]) / readings * (kriging_variance + forms[:, 1, 1])
        )

        slopes = torch.linalg.solve(system, right)
        mix = torch.cat([slopes.new_tensor([1, 0]), -slopes])
        residual[:] = without @ mix @ inputs[own_and_key]
        residual[gaps] -= errors @ mix
        residual /= ((left[0, 0] - right @ slopes) / readings).clamp_min(1e-300).sqrt()

    means, variances = means / size[targets], variances.clamp_min(0) / size[targets].square()
    if block.earlier is not None:
        return means, variances, weights

    # MacKay's update multiplies each weight by its kernel's actual fit over its expected fit.
    duals = residuals @ precision
    by_input = (duals @ inputs.T).square().view(len(targets), 2, edges)
    by_input[range(len(targets)), :, targets] = 0

    def totals(between_steps: Tensor, on_inputs: Tensor) -> Tensor:
        by_lag = block.lags.flatten().bincount(between_steps.flatten(), len(kernels))
        return torch.cat([by_lag @ kernels, on_inputs.view(2, edges).sum(1)])

    expected = totals(precision, 1 - slopes_covariance.diagonal()) * (~block.missing[targets]).sum()
    change = (totals(duals.T @ duals, by_input.sum(0)) * steps / expected).nan_to_num(1)
    # A guessed input was fitted to the target's own readings, so it seems to explain their noise.
    change[NOISE] *= 1 + _FEEDBACK * block.missing.double().mean()
    weights = weights * change.clamp(1 / _LARGEST_STEP, _LARGEST_STEP)
    weights = (weights / weights[NOISE]).clamp(1 / WEIGHT_RANGE, WEIGHT_RANGE)
    weights[LEVEL] = 100 + weights[:LEVEL].max()  # each edge's level is left free
    return means, variances, weights


def gram(inputs: Tensor, lags: Tensor, kernels: Tensor, weights: Tensor) -> Tensor:
    """The inputs' products, with what time explains taken out: all that ``regress`` learns from."""
    factor = torch.linalg.cholesky((kernels @ weights[:TERMS])[lags])
    white: Tensor = torch.linalg.solve_triangular(factor, inputs.T, upper=False)
    return white.T @ white


def _inverse_root(matrix: Tensor) -> Tensor:
    """The inverse of the Cholesky factor, in place. Torch has no call that skips the zeros."""
    factor, failed = lapack.dpotrf(matrix.numpy().T, lower=True, overwrite_a=True)
    if failed:
        raise RuntimeError("The covariance between steps is not positive definite.")
    return torch.from_numpy(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])


def _key_inputs(covariance: Tensor, adjacent: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """For each edge, its own two inputs and then its key ones; and the latter's prior variances."""
    edges = len(adjacent)
    own = torch.arange(edges)
    tie = covariance[own, own + edges] / covariance.diagonal()[edges:]
    rows = covariance[:edges] - tie[:, None] * covariance[edges:]
    pivot = rows.diagonal()[:, None].clamp(1e-15, 1 - 1e-15)
    squares = (rows / pivot).square() * steps / (1 / pivot - 1)  # of slopes, over the edge's noise
    squares = squares.view(edges, 2, edges) * torch.where(adjacent, _ADJACENT, 1)[:, None]
    squares[own, :, own] = -1
    now, beside = (squares[:, i].topk(min(n, edges - 1)) for i, n in enumerate(_KEY_INPUTS))
    key = torch.cat([own[:, None], own[:, None] + edges, now.indices, beside.indices + edges], 1)
    return key, 1 + _RELEVANCE * torch.cat([now.values, beside.values], 1)
