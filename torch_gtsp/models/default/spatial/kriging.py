"""Kriging between edges: a Gaussian process whose few variances are fitted by likelihood."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torch_gtsp.models.flow_net.graph import links, patch
from torch_gtsp.nn import HodgeSolve, QuadraticTerm
from torch_gtsp.topology import CellComplex

PATCH = 320  # the likelihood is dense, so a larger graph is fitted on this many of its edges
_EFFECTS = 10
# The mean and the deviation of a normal prior on each parameter. First come the log variances of an
# edge's own noise and of the effects: small, but for the constant. Then come that of a node's
# divergence, and what a dead end adds to it, since flow has to begin or end there.
_PRIOR = [(-2, 2), (0, 2), *[(-2, 2)] * (_EFFECTS - 2), (0, 3), (4, 3)]
_LOG_LIMIT = 10.0  # variances further apart than twice this cost the solve its accuracy
_PATTERNS = 16  # the leading patterns of many steps stand for them all
_SERIES_WEIGHT = 2.0  # steps are far from independent, so all of them count as two
_EVALUATIONS = 40  # of the likelihood; later ones hardly move the estimate
_COLUMNS = 256  # solved for at once, which bounds the memory


class Kriging:
    """The best linear estimate of unknown edges, under a covariance fitted to the known ones.

    A flow is a sum of independent effects: a constant, one each for loops, for its features, for
    what it shares with its opposite edge with either sign, for its tail, its head, both its ends
    and a potential, and its own noise. The sum is conditioned on nearly zero divergence.

    Args:
        X: The graph.
        values: ``[edges, steps]``, with NaN rows for unknown edges.
        features: ``[edges, features]``, each of a size near one.
        conserves: Whether to condition on the divergence at all.
        place: Where among the known edges the fit is centred, from 0 to below 1.
    """

    def __init__(
        self,
        X: CellComplex,
        values: Tensor,
        features: Tensor,
        conserves: bool = True,
        place: float = 0.5,
    ) -> None:
        self.X, self.known, self.features = X, values[:, 0].isfinite(), features.double()
        self.scale = values[self.known].square().mean().sqrt().clamp_min(1e-100)
        self.values = values.nan_to_num() / self.scale
        known = self.known.nonzero()[:, 0]
        part, self.edges, interior = patch(X, int(known[int(place * len(known))]), PATCH)
        interior &= conserves
        self._part, self._interior, self._seen = part, interior, self.known[self.edges]
        index, coefficients, effect = _effects(part, self.features[self.edges])
        design = torch.zeros(len(self.edges), len(effect), dtype=torch.float64)
        design.scatter_add_(1, index.T, coefficients.T)
        blocks = (design[:, effect == kind] for kind in range(1, _EFFECTS))
        own = torch.eye(len(design), dtype=torch.float64)
        self._kernels = torch.stack([own, *(block @ block.T for block in blocks)])
        self._boundary = part.incidence(1).to_torch(torch.float64).to_dense()[interior]
        self._data = self.values[self.edges[self._seen]]
        left, sizes, _ = torch.linalg.svd(self._data, full_matrices=False)
        self._patterns = (left * sizes)[:, :_PATTERNS]
        self.parameters = self._fit()

    def mean(self) -> Tensor:
        """The values with their NaN rows filled."""
        index, coefficients, effect = _effects(self.X, self.features)
        (edges, steps), precisions = self.values.shape, (-self.parameters[:_EFFECTS]).exp()
        every = torch.arange(edges + len(effect))[None]
        noise = QuadraticTerm(
            torch.cat([every[:, :edges], edges + index]),
            precisions[0].expand(edges),
            torch.cat([torch.ones_like(coefficients[:1]), -coefficients]),
        )
        solve = partial(
            HodgeSolve(),
            X=self.X,
            fidelity=torch.where(self.known, torch.inf, 0.0),
            divergence=self._interior.any() / _slack(self.X, self.parameters),
            terms=[noise, QuadraticTerm(every[:, edges:], precisions[effect], (1.0,))],
            latent=len(effect),
        )
        # The estimate is linear, so a long series needs no more solves than there are edges.
        given = torch.eye(edges).double() * self.known if steps > edges else self.values
        found = torch.cat([solve(part) for part in given.split(_COLUMNS, 1)], 1)
        return self.scale * (found @ self.values if steps > edges else found)

    def std(self) -> Tensor:
        """Each unknown edge's standard deviation. Beyond the fitted edges, it is the usual one."""
        covariance = self._covariance(self.parameters)
        precision = covariance[self._seen][:, self._seen].inverse()
        cross = covariance[:, self._seen]
        variance = covariance.diag() - (cross @ precision * cross).sum(1)
        level = (precision @ self._data * self._data).mean()
        usual = (1 / precision.diag()).mean().repeat(self.X.num_edges)
        whole = variance if len(variance) == len(usual) else usual
        return self.scale * (level * whole).clamp_min(0).sqrt()

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The values of the fitted edges, and the estimate of each from all the others."""
        precision = self._covariance(self.parameters)[self._seen][:, self._seen].inverse()
        residuals = precision @ self._data / precision.diag()[:, None]
        return self.scale * self._data, self.scale * (self._data - residuals)

    def _covariance(self, parameters: Tensor) -> Tensor:
        prior = torch.tensordot(parameters[:_EFFECTS].exp(), self._kernels, 1)
        across = self._boundary @ prior
        slack = _slack(self._part, parameters)[self._interior]
        factor = torch.linalg.cholesky(across @ self._boundary.T + slack.diag())
        explained: Tensor = torch.linalg.solve_triangular(factor, across, upper=False)
        jitter: Tensor = 1e-9 * prior.diag().max() * self._kernels[0]
        return torch.addmm(prior + jitter, explained.T, explained, alpha=-1)

    def _fit(self) -> Tensor:
        """The most probable parameters, with the overall scale profiled out."""
        centre, deviation = torch.tensor(_PRIOR, dtype=torch.float64).T
        weight = _SERIES_WEIGHT if self.values.shape[1] > 1 else 1.0

        @torch.enable_grad()
        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            scores = torch.tensor(point, requires_grad=True)
            covariance = self._covariance(centre + deviation * scores)
            factor = torch.linalg.cholesky(covariance[self._seen][:, self._seen])
            white = torch.linalg.solve_triangular(factor, self._patterns, upper=False)
            nll = len(white) * (white.square().sum() + 1e-30).log() / 2 + factor.diag().log().sum()
            loss = weight * nll + scores.square().sum() / 2
            return loss.item(), torch.autograd.grad(loss, scores)[0].numpy()

        bounds = (torch.tensor([-_LOG_LIMIT, _LOG_LIMIT]) - centre[:, None]) / deviation[:, None]
        options = {"maxfun": _EVALUATIONS, "ftol": 1e-4}
        best = minimize(objective, np.zeros(len(centre)), jac=True, bounds=bounds, options=options)
        return torch.addcmul(centre, deviation, torch.from_numpy(best.x))


def _effects(X: CellComplex, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each edge's latent variables and their coefficients, and each variable's effect."""
    tail, head = X.edge_index
    link, first, one = links(X.edge_index), torch.zeros_like(tail), features.new_ones(len(tail))
    half, weighted = one * 0.5**0.5, features.T / max(features.shape[1], 1) ** 0.5
    effects = [
        [(first, one)],
        [(first, one * (tail == head))],
        [(first + at, column) for at, column in enumerate(weighted)],
        [(link, one)],
        [(link, one * (head - tail).sign())],
        [(tail, one)],
        [(head, one)],
        [(tail, half), (head, half)],
        [(tail, -half), (head, half)],
    ]
    rows, kinds = [], list[int]()
    for kind, parts in enumerate(effects, 1):
        rows += [(len(kinds) + index, coefficient) for index, coefficient in parts]
        kinds += [kind] * max((int(index.max()) + 1 for index, _ in parts), default=0)
    index, coefficients = map(torch.stack, zip(*rows, strict=True))
    return index, coefficients, torch.tensor(kinds)


def _slack(X: CellComplex, parameters: Tensor) -> Tensor:
    """The variance of each node's divergence."""
    link = links(X.edge_index)
    neighbours = X.incidence(1).abs() @ (1 / link.bincount()[link, None])
    return (parameters[-2] + parameters[-1] * (neighbours[:, 0] < 1.5)).exp()
