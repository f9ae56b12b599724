import math

import numpy as np
import pytest
import torch

from tests.hodge import oracles
from tests.hodge.oracles import brute_force, hollow, random_complex, reference
from torch_gtsp import CellComplex, hodge_learn
from torch_gtsp.groups import IntegersMod, as_group
from torch_gtsp.hodge import Smoothness, TotalVariation
from torch_gtsp.linalg import ConvergenceWarning
from torch_gtsp.topology import delaunay_complex, projective_plane

pytestmark = pytest.mark.filterwarnings("error::torch_gtsp.linalg.ConvergenceWarning")

COMPLEXES = {
    "reference": reference,
    "weighted": lambda: reference().with_weights(1, [1.0, 2.0, 0.5, 1.5, 1.0]),
    "projective": lambda: CellComplex.from_boundaries(
        [[[-1, -1, 0], [1, 1, 0]], [[-1, 1], [1, -1], [1, 1]]]
    ),
}


def assert_splits(fit, X, group="Z", k=1):
    G = as_group(group)
    assert fit.signal.dtype == torch.int64
    assert torch.equal(G.check(fit.gradient + fit.curl + fit.harmonic + fit.remainder), fit.signal)
    assert torch.equal(G.combine(X.incidence(k).T, fit.potential), fit.gradient)
    assert torch.equal(G.combine(X.incidence(k + 1), fit.circulation), fit.curl)
    assert not G.combine(X.incidence(k), fit.harmonic).any()


def holed_mesh(points):
    full = delaunay_complex(torch.rand(points, 2))
    return CellComplex.from_boundaries([oracles.dense(full, 1), oracles.dense(full, 2)[:, ::2]])


@pytest.mark.parametrize("name", COMPLEXES)
@pytest.mark.parametrize(("p", "fidelity"), [(1, 0.6), (1, 2), (1.5, 1.3), (2, 2), (math.inf, 2)])
def test_exact_agrees_with_brute_force_and_the_others_bracket_it(name, p, fidelity):
    X = COMPLEXES[name]()
    z = torch.tensor([2.0, -1.0, 1.0, 1.0, 2.0])[: X.shape[1]]
    least = brute_force(z, X, p=p, fidelity=fidelity)
    for method in ("exact", "auto", "nearest", "near"):
        fit = hodge_learn(z.long(), X, group="Z", p=p, fidelity=fidelity, method=method)
        assert_splits(fit, X)
        assert not fit.remainder.any()
        assert fit.objective - fit.gap - 1e-6 <= least <= fit.objective + 1e-6
        assert fit.gap == 0 or method.startswith("near")


@pytest.mark.parametrize("p", [1, 2])
def test_exact_with_gaps_weights_of_parts_and_a_regularizer(p):
    X, z = reference(), torch.tensor([2.0, torch.nan, 1.0, -1.0, 2.0])
    pairs = oracles.neighbours(X, 1)
    least = brute_force(
        z,
        X,
        p=p,
        fidelity=2,
        parts=(1, 0.2, 0.3),
        extra=lambda x, size: 0.1 * sum(size(x[..., i] - x[..., j]) ** 2 for i, j, _ in pairs),
    )
    options = {"gradient_weight": 0.2, "curl_weight": 0.3, "regularizer": Smoothness(0.1)}
    assert float(hodge_learn(z, X, group="Z", p=p, **options).objective) == pytest.approx(least)


@pytest.mark.parametrize("name", COMPLEXES)
@pytest.mark.parametrize(("n", "norm"), [(2, "hamming"), (4, "hamming"), (5, "lee"), (6, "lee")])
@pytest.mark.parametrize("p", [1, 2])
def test_residues_agree_with_brute_force(name, n, norm, p):
    X, group = COMPLEXES[name](), IntegersMod(n, norm=norm)
    z = torch.tensor([0, 2, 3, 1, 1])[: X.shape[1]]
    least = brute_force(z, X, p=p, fidelity=1.5, modulus=n, lee=norm == "lee")
    exact, near = (
        hodge_learn(z, X, 1, group, p=p, fidelity=1.5, method=m) for m in ("exact", "near")
    )
    for fit in (exact, near):
        assert_splits(fit, X, group)
    assert float(exact.objective) == pytest.approx(least)
    assert exact.gap == 0
    assert near.objective - near.gap <= least <= near.objective + 1e-9


def test_residues_with_a_gap_and_a_regularizer():
    X, z = reference(), torch.tensor([0.0, 2.0, torch.nan, 1.0, 1.0])
    pairs = oracles.neighbours(X, 1)
    least = brute_force(
        z,
        X,
        p=1,
        fidelity=2,
        modulus=4,
        extra=lambda x, size: 0.3 * sum(size(x[..., i] - x[..., j]) for i, j, _ in pairs),
    )
    fit = hodge_learn(z, X, group="Z/4", p=1, regularizer=TotalVariation(0.3))
    assert float(fit.objective) == pytest.approx(least)


def test_nearest_is_the_nearest_signal_that_splits():
    X, z = reference(), torch.tensor([2, -1, 1, 1, 2])
    signal = hodge_learn(z, X, group="Z", method="nearest").signal
    least = brute_force(z, X, p=2, fidelity=1, parts=(0, 0, 0))
    assert float((signal - z).double().norm()) == pytest.approx(least)


@pytest.mark.parametrize("points", [12, 90], ids=["reduced", "sparse"])
@pytest.mark.parametrize("method", ["round", "near"])
def test_a_signal_that_splits_comes_back_whole(points, method):
    X = holed_mesh(points)
    gradient = X.incidence(1).T @ torch.randint(-9, 9, (X.shape[0], 2))
    curl = X.incidence(2) @ torch.randint(-9, 9, (X.shape[2], 2))
    fit = hodge_learn(gradient + curl, X, group="Z", method=method)
    assert torch.equal(fit.gradient, gradient)
    assert torch.equal(fit.curl, curl)
    assert fit.objective == fit.gap == fit.remainder.abs().sum() == 0


def test_a_large_input_gets_a_feasible_point_and_an_honest_gap():
    X = holed_mesh(90)
    z = torch.randint(-50, 50, (X.shape[1],))
    fit = hodge_learn(z, X, group="Z")
    assert_splits(fit, X)
    assert not fit.remainder.any()
    assert (fit.signal - z).abs().max() <= 2
    real = hodge_learn(z.double(), X).objective
    assert float(fit.objective - fit.gap) == pytest.approx(float(real))
    with pytest.raises(ValueError, match="method='near'"):
        hodge_learn(z, X, group="Z", method="nearest")


def test_a_large_gradient_of_residues_is_filled_in():
    X = CellComplex.from_edge_index(holed_mesh(60).edge_index)
    truth = (X.incidence(1).T @ torch.randint(7, (X.shape[0],))) % 7
    fit = hodge_learn(truth, X, group="Z/7", mask=torch.arange(len(truth)) % 9 > 0, p=1)
    assert torch.equal(fit.signal, truth)
    assert fit.objective == fit.gap == 0


@pytest.mark.parametrize("group", ["Z", "Z/2"])
@pytest.mark.parametrize("k", [0, 1, 2])
def test_every_dimension_and_leading_axes(group, k):
    X = projective_plane()
    z = torch.randint(-2, 3, (2, X.shape[k], 1))
    fit = hodge_learn(z, X, k, group, p=1, method="near")
    assert_splits(fit, X, group, k)
    assert fit.objective[1] == hodge_learn(z[1], X, k, group, p=1, method="near").objective


def test_infinite_fidelity_costs_infinity_if_nothing_splits():
    fits = [
        hodge_learn(torch.tensor(z), hollow(), group="Z", p=1, fidelity=math.inf)
        for z in ([1, 0, 0], [3, 0, 0])
    ]
    assert [float(fit.objective) for fit in fits] == [math.inf, 3]


def test_a_search_that_stops_short_warns_and_keeps_its_gap():
    X = random_complex(2, 9)
    z = torch.tensor(np.random.default_rng(0).integers(5, size=X.shape[1]))
    with pytest.warns(ConvergenceWarning, match="Raise max_steps"):
        fit = hodge_learn(z, X, group="Z/5", p=1, method="exact", max_steps=1)
    assert_splits(fit, X, "Z/5")
    assert fit.gap > 0


def test_bad_input_is_named():
    z = torch.tensor([1, 0, 0])
    with pytest.raises(ValueError, match="whole numbers"):
        hodge_learn(z / 2, hollow(), group="Z")
    with pytest.raises(ValueError, match="method must be"):
        hodge_learn(z, hollow(), group="Z/2", method="round")
    with pytest.raises(ValueError, match="function"):
        hodge_learn(z, hollow(), group="Z", method="exact", regularizer=torch.sum)
    with pytest.raises(OverflowError):
        hodge_learn(z * 2**62, hollow(), group="Z")
