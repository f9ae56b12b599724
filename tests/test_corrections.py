"""Where we depart from the paper. docs/paper.md tells why."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.hodge.oracles import box, hollow, random_complex, reference
from torch_gtsp import CellComplex, hodge_decompose, hodge_learn, homology
from torch_gtsp.data import datasets
from torch_gtsp.groups import Polynomials
from torch_gtsp.hodge import Smoothness, band_pass, spectrum
from torch_gtsp.linalg.exact.lattice import Lattice
from torch_gtsp.topology import circle, projective_plane

ROOT = Path(__file__).parents[1]
X5 = torch.arange(1.0, 6.0, dtype=torch.float64)


def test_z2_has_cycles_that_z_lacks():
    X = projective_plane()
    assert (str(homology(X, 2, "Z")), str(homology(X, 2, "Z/2"))) == ("0", "Z/2")


@pytest.mark.parametrize("regularizer", [None, []], ids=["quick", "general"])
def test_squares_shrink_the_harmonic_part(regularizer):
    harmonic = hodge_decompose(X5, reference()).harmonic
    for powered, share in ((False, 1), (True, 3 / 4)):
        fit = hodge_learn(X5, reference(), fidelity=3, powered=powered, regularizer=regularizer)
        assert_close(fit.harmonic, share * harmonic)


def test_weights_need_the_weighted_adjoint():
    X, z = hollow().with_weights(1, [1.0, 10.0, 10.0]), torch.tensor([1.0, 0.0, 0.0])
    gradient = hodge_learn(z, X, regularizer=[]).gradient
    assert_close(201 * gradient, torch.tensor([200.0, 1.0, -1.0]))
    assert hodge_decompose(gradient, hollow()).harmonic.norm() > 0.5


def test_not_every_integer_signal_splits():
    signals = torch.tensor(box(3, range(3)))[..., None]
    fits = hodge_learn(signals, hollow(), group="Z", method="round")
    assert torch.equal(fits.signal, signals)
    assert int((fits.remainder == 0).all(1).sum()) == 27 // 3
    assert hodge_learn(torch.tensor([1, 0, 0]), hollow(), group="Z", method="round").remainder.any()


def test_minkowski_does_not_bound_the_distance_to_a_lattice():
    faces = np.diag([1, 100])
    lattice, bound = Lattice(faces), np.linalg.det(faces) ** (1 / 2)
    assert abs(lattice.basis).max(0).min() <= bound
    X = CellComplex.from_boundaries([np.zeros((1, 2), int), faces])
    fit = hodge_learn(torch.tensor([0, 50]), X, group="Z", method="nearest")
    assert [int(fit.harmonic.abs().max()), float(fit.gap)] == pytest.approx([5 * bound] * 2)


def test_the_band_pass_has_an_exact_response():
    X = random_complex(2, weighted=True)
    found, x = spectrum(X), torch.randn(X.shape[1], dtype=torch.float64)
    high, low = ((found.values > 0) / (1 + found.values / eta) for eta in (4, 0.5))
    assert_close(band_pass(x, X, high=4), found.inverse(high * found.transform(x)))
    assert_close(band_pass(x, X, high=4, low=0.5), found.inverse((high - low) * found.transform(x)))


@pytest.mark.parametrize(
    ("options", "same"),
    [({"regularizer": []}, True), ({"p": 1}, False), ({"regularizer": Smoothness(0.1)}, False)],
)
def test_the_norm_of_functions_matters_only_beyond_the_plain_problem(options, same):
    X = random_complex(2)
    z, space = torch.randn(X.shape[1], 3, dtype=torch.float64), Polynomials(2)
    space.whiten = lambda a: a * torch.tensor([1.0, 3.0, 9.0])
    ours, plain = (hodge_learn(z, X, group=group, **options).curl for group in (space, "R^3"))
    assert torch.allclose(ours, plain, atol=1e-6) == same


def test_conserved_flows_need_a_free_harmonic_part():
    ring = circle(4)
    flow = 5 * spectrum(ring, kind="harmonic").vectors[:, 0].sign()
    z = flow.masked_fill(torch.arange(4) == 0, torch.nan)
    assert_close(hodge_learn(z, ring).signal[0], -3 * flow[0])
    assert_close(hodge_learn(z, ring, harmonic_weight=0, gradient_weight=1).signal, flow)


def test_heat_is_not_in_the_lowest_eigenvectors(raw_data):
    flows = datasets.heat()
    x, X = flows.matrix().T, CellComplex.from_edge_index(flows.edge_index)
    x, lowest = x[:, ~x.isnan().any(0)], spectrum(X, count=40)
    assert lowest.kinds.count("harmonic") == 36
    assert float(lowest.project(x).square().sum() / x.square().sum()) == pytest.approx(
        0.12, abs=0.02
    )
    assert_close(spectrum(X.with_weights(1, flows.lengths.sqrt()), kind="gradient").project(x), x)


def test_cutting_a_repeated_eigenvalue_warns():
    with pytest.warns(UserWarning, match="repeated eigenvalue 4"):
        spectrum(reference(), count=4)


def test_the_docs_name_tests_that_exist():
    page = (ROOT / "docs" / "paper.md").read_text()
    corrections = page.split("\n### ")[1:]
    assert len(corrections) == 11
    for correction in corrections:
        named = re.findall(r"`(tests/\S+\.py)::(\w+)`", correction)
        assert named, correction
        for path, name in named:
            assert f"def {name}(" in (ROOT / path).read_text()
