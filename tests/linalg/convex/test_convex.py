import math

import numpy as np
import pytest
import torch
from scipy.sparse import random_array

from torch_gtsp.linalg.convex import least_squares
from torch_gtsp.linalg.convex.affine import Affine
from torch_gtsp.linalg.convex.proximal import NormProximal
from torch_gtsp.linalg.convex.terms import NormTerm


@pytest.mark.parametrize("p", [1, 1.05, 1.5, 2, 4, math.inf])
@pytest.mark.parametrize("powered", [False, True])
@pytest.mark.parametrize("width", [1, 2])
def test_a_proximal_point_is_a_minimum_and_has_the_stated_slope(p, powered, width):
    random, members = np.random.default_rng(0), torch.tensor([0, 0, 0, 2, 2, 3])
    term = NormTerm(Affine.constant(torch.zeros(6, 2)), 0.7, p, powered, width, members, 4)
    proximal, v = NormProximal(term), random.normal(size=12) * np.repeat([2, 1, 0.01], [6, 4, 2])

    def cost(z):
        return float(term.cost(torch.tensor(z).view(6, 2) / 1.5).sum()) + (z - v) @ (z - v) / 2

    z, nudges = proximal.prox(v, 1.5), 1e-6 * random.normal(size=(20, 12))
    assert all(cost(z + nudge) >= cost(z) for nudge in nudges)
    change = proximal.prox(v + nudges[0], 1.5) - proximal.prox(v - nudges[0], 1.5)
    assert proximal.slope(v, 1.5)(2 * nudges[0]) == pytest.approx(change, abs=1e-11)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("density", [0.05, 0.5])
def test_least_squares_of_deficient_rank(direct, density, monkeypatch):
    monkeypatch.setattr(least_squares, "iteration_budget", lambda *_: 0 if direct else 1000)
    random = np.random.default_rng(0)
    a = random_array((90, 40), density=density, rng=random, format="csr")[:, [*range(40)] * 2]
    scales, b = random.uniform(0.5, 2, 90), random.normal(size=90)
    solver, dense = least_squares.LeastSquares(a), scales[:, None] * a.toarray()
    solver.rescale(scales)
    expected = dense @ np.linalg.lstsq(dense, b, rcond=None)[0]
    assert dense @ solver.fit(b) == pytest.approx(expected, abs=1e-8)
