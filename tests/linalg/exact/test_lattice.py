import numpy as np
import pytest

from tests.hodge.oracles import box
from torch_gtsp.linalg import SparseMatrix
from torch_gtsp.linalg.exact.lattice import Lattice, round_in_kernel, round_preimage


@pytest.mark.parametrize("seed", range(8))
def test_nearest_agrees_with_brute_force_and_near_is_no_better(seed):
    random = np.random.default_rng(seed)
    basis = 4 * np.eye(5, 4, dtype=np.int64) + random.integers(-1, 2, (5, 4))
    skew = np.triu(random.integers(-9, 10, (4, 6)), 1) + np.eye(4, 6, dtype=np.int64)
    weights, target = random.uniform(0.3, 3, 5), random.uniform(-4, 4, 5)
    lattice = Lattice(basis @ skew, weights)
    assert lattice.basis.shape == (5, 4)
    assert (basis @ skew @ lattice.combinations == lattice.basis).all()

    def distance(points):
        return np.linalg.norm(weights * (points - target), axis=-1).min()

    point, finished = lattice.nearest(target)
    least = distance(box(4, range(-5, 6)) @ basis.T)
    assert finished
    assert distance(lattice.basis @ point) == pytest.approx(least)
    assert distance(lattice.basis @ lattice.near(target)) >= least - 1e-12


def test_a_search_says_when_it_was_cut_short():
    assert not Lattice(np.eye(9, dtype=np.int64)).nearest(np.full(9, 0.4), max_nodes=2)[1]


def test_rounding_a_preimage_ignores_fractions_of_the_kernel():
    differences = SparseMatrix.convert([[-1, 1, 0], [0, -1, 1]])
    rounded = round_preimage(differences, np.array([[0.5], [1.5], [2.5]]))
    assert np.diff(rounded[:, 0]).tolist() == [1, 1]


def test_rounding_stays_in_the_kernel():
    conserved = round_in_kernel(SparseMatrix.convert([[1, 1, -1]]), np.array([0.4, 0.45, 0.85]))
    assert conserved.tolist() == [0, 1, 1]
    far = round_in_kernel(SparseMatrix.convert([[5, -7]]), np.array([4.9, 3.5]))
    assert far.tolist() == [7, 5]
