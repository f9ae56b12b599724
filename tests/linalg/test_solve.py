import sys

import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from torch_gtsp.linalg.solve import cholesky, conjugate_gradient, factors_cheaply, implicit_solve


@pytest.fixture
def system():
    root = torch.randn(8, 8, dtype=torch.float64)
    return root @ root.T + torch.eye(8), torch.randn(8, 3, dtype=torch.float64)


@pytest.mark.parametrize("missing", [[], ["cholespy"]])
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_both_solvers_agree_with_lapack_in_any_unit(system, unit, missing, monkeypatch):
    for package in missing:
        monkeypatch.setitem(sys.modules, package, None)
    matrix, b = system
    b[:, 0] = 0
    expected = torch.linalg.solve(matrix, b)
    assert_close(conjugate_gradient(matrix.matmul, b * unit)[0] / unit, expected)
    assert_close(cholesky(scipy.sparse.csr_array(matrix.numpy()))(b * unit) / unit, expected)


@pytest.mark.parametrize("shape", [(1_200_001, 1), (301, 5000)])
def test_a_long_system_with_three_eigenvalues_is_solved_in_three_steps(shape):
    diagonal, b = torch.arange(shape[0])[:, None] % 3 + 1.0, torch.randn(shape)
    found, left = conjugate_gradient(diagonal.mul, b, max_steps=3)
    assert_close(found, b / diagonal, atol=1e-5, rtol=1e-5)
    assert left < 1e-5


def test_implicit_gradients(system):
    matrix, b = system

    def solve(shift, b):
        shifted = matrix + shift.diag()
        return implicit_solve(shifted.matmul, b, lambda r: torch.linalg.solve(shifted, r))

    shift = torch.rand(8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solve, (shift, b.requires_grad_()))


def test_meshes_are_factored_and_expanders_are_not():
    path = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(100, 100))
    assert factors_cheaply(scipy.sparse.kronsum(path, path))
    ends = torch.randint(10_000, (2, 50_000)).numpy()
    expander = scipy.sparse.coo_array(([1.0] * 50_000, tuple(ends)), shape=(10_000, 10_000))
    assert not factors_cheaply(expander + expander.T)
