"""What the default model has learned, in plain words."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gtsp.data.flows import DAY
from torch_gtsp.models.default.temporal.kernels import CYCLE, LEVEL, LONG_CYCLE, NOISE, SHORT
from torch_gtsp.models.default.temporal.mixing import dense_filters
from torch_gtsp.models.default.temporal.process import GaussianProcess
from torch_gtsp.models.default.temporal.stage import gradient_share
from torch_gtsp.topology import CellComplex

_PARTS = (
    "each edge's own",
    "a gradient",
    "shared at junctions",
    "conserved",
    "common to the network",
)
_UNITS = (("days", DAY), ("hours", 3_600), ("minutes", 60), ("seconds", 1))


def describe_structure(X: CellComplex, sample: Tensor) -> list[str]:
    """The Hodge decomposition's verdict on filled flows ``[edges, steps]``."""
    if not sample.any():
        return []
    share = gradient_share(X, sample)
    return [f"The flow is {share:.1%} a gradient and {max(1 - share, 0):.1%} conserved."]


@torch.no_grad()
def describe_series(prior: GaussianProcess, dated: bool) -> list[str]:
    """Where the variance over time comes from, averaged over a patch of edges."""
    edges = torch.arange(len(prior.center))
    if len(edges) > 256:
        edges = torch.from_numpy(prior.sampler.near.around(0, 256))
    sources = prior.mixing.sources(edges, None)
    filters = [torch.eye(len(edges)).double(), *dense_filters(sources, prior.mixing.scale[edges])]
    table = torch.stack(
        [f.square().sum(0) @ v for f, v in zip(filters, sources.variances, strict=True)]
    )
    times = prior.series.times
    # A term counts for as much as it moves within the table: a very slow one is only a level.
    lags = torch.linspace(0.013, 0.5, 97).double() * (times[-1] - times[0])
    table = table * (prior.kernels(lags[:1] * 0) - prior.kernels(lags)).mean(0)
    table = table / table.sum().clamp_min(1e-300)

    def span(time: float) -> str:
        if not dated:
            return f"{time:.3g}"
        name, size = next((unit for unit in _UNITS if time >= 2 * unit[1]), _UNITS[-1])
        return f"{time / size:,.0f} {name}" if time >= 10 * size else f"{time / size:.2g} {name}"

    terms = {NOISE: "noise"}
    for term, length in enumerate(prior.kernels.log_length[:3].exp().tolist(), SHORT):
        terms[term] = f"fading over {span(length)}"
    for term, period in zip((CYCLE, LONG_CYCLE), prior.kernels.periods.tolist(), strict=True):
        terms[term] = f"repeating every {span(period)}"

    def listed(shares: Tensor, names: list[str]) -> str:
        ranked = sorted(zip(shares.tolist(), names, strict=True), reverse=True)
        return ", ".join(f"{share:.0%} {name}" for share, name in ranked if share >= 0.01)

    return [
        f"Its changes are {listed(table.sum(1), list(_PARTS))}.",
        f"Over time they are {listed(table.sum(0)[:LEVEL], list(terms.values()))}.",
    ]
