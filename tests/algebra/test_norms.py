import math
from itertools import product

import cvxpy
import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex, class_norm, homology
from torch_gtsp.algebra import is_boundary, norms
from torch_gtsp.groups import IntegersMod, Splines, as_group
from torch_gtsp.topology import circle, klein_bottle, norm, projective_plane, torus

EXPONENTS = [1, 2, 2.5, math.inf]


def weighted(X):
    return X.with_weights(1, 0.5 + 2 * torch.rand(X.shape[1], dtype=torch.float64))


def some_cycle(X, A):
    generators = homology(X, 1, A).generators
    multiples = torch.tensor([1, 3][: len(generators)]).to(generators)
    return A.check(multiples @ generators + X.incidence(2) @ A.sample(X.shape[2]))


@pytest.mark.parametrize("p", EXPONENTS)
@pytest.mark.parametrize(
    "A", [*map(as_group, ["Z", "Z/2", "Z/3", "Z/4"]), IntegersMod(6, norm="lee")], ids=repr
)
@pytest.mark.parametrize("program", [False, True])
def test_enumeration_agrees(A, p, program, monkeypatch):
    if program:
        monkeypatch.setattr(norms, "eliminate", lambda *_: None)
        monkeypatch.setattr(norms, "descend", lambda x, *_: x)
    for X in map(weighted, [torus(2), klein_bottle(2), projective_plane()]):
        x = some_cycle(X, A)
        least = class_norm(x, X, 1, A, p)
        chains = torch.tensor(list(product(range(-3, 4), repeat=X.shape[2])))
        others = least.cycle[:, None] + X.incidence(2) @ chains[..., None]
        assert least.exact
        assert is_boundary(A.subtract(least.cycle, x), X, 1, A)
        assert_close(least.norm, norm(others, X, 1, A, p).min())


@pytest.mark.parametrize("p", EXPONENTS)
@pytest.mark.parametrize(
    "A", [as_group("R"), as_group("C"), as_group("C^2"), Splines([0, 1, 3], degree=1)], ids=repr
)
def test_in_vector_spaces_cvxpy_agrees(A, p):
    X, width = weighted(torus(3)), (*A.shape, 1)[0]
    x = homology(X, 1, A).generators.T @ A.sample(2).reshape(2, width)
    x = x + X.incidence(2) @ A.sample(9).reshape(9, width)
    chain = cvxpy.Variable((9, width), complex=x.is_complex())
    cycle = x.numpy() + X.boundary(2).to_dense().numpy() @ chain
    sizes = cvxpy.norm(cycle @ A.whiten(torch.eye(width).double()).numpy(), 2, axis=1)
    cost = cvxpy.norm(cvxpy.multiply(X.weights(1).numpy(), sizes), p)
    least = class_norm(x, X, 1, A, p)
    assert least.exact
    assert is_boundary(least.cycle - x, X, 1, A)
    assert float(least.norm) == pytest.approx(cvxpy.Problem(cvxpy.Minimize(cost)).solve(), rel=1e-4)


def test_a_node_signal_spreads_evenly():
    least = class_norm(torch.tensor([1.0, 2.0, 9.0, 0.0]), circle(4), k=0)
    assert_close(least.cycle, torch.full((4,), 3.0))
    assert_close(least.norm, torch.tensor(6.0))


def test_the_projective_plane():
    X, x = projective_plane(), torch.tensor([0, 0, 7])
    found = [
        class_norm(x.double() if A == "R" else x, X, 1, A, 1) for A in ("R", "Z", "Z/2", "Z/3")
    ]
    assert [float(least.norm) for least in found] == pytest.approx([0, 1, 1, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("group", "size", "expected"), [("Z/2", 20, 40), ("Z", 12, 24), ("Z/5", 4, 8)]
)
def test_the_diagonal_class_of_a_torus(group, size, expected):
    X, x = torus(size), torch.zeros(2, size, size, dtype=torch.long)
    x[0, :, 0] = x[1, 0] = 1
    x = x.flatten() + X.incidence(2) @ torch.randint(-(10**17), 10**17, (size**2,))
    least = class_norm(x, X, 1, group, 1)
    assert (float(least.norm), least.exact) == (expected, True)


def test_a_search_cut_short_says_so_and_stays_in_the_class():
    X, A = torus(12), as_group("Z/5")
    x = some_cycle(X, A)
    least = class_norm(x, X, 1, A, 1, time_limit=0)
    assert not least.exact
    assert is_boundary(A.subtract(least.cycle, x), X, 1, A)
    assert least.norm < norm(x, X, 1, A, 1)


def test_numbers_too_large_for_the_solver_arent_called_exact():
    x = torch.tensor([3 * 10**17 + 1, 0, 0])
    least = class_norm(x, circle(3), 0, "Z")
    assert least.cycle.sum() == x.sum()
    assert (least.cycle - 10**17).abs().max() < 1000
    assert not least.exact


@pytest.mark.parametrize(("group", "p"), [("Z", 2), ("Z/2", 1), ("R", 1), ("R", 2)])
def test_a_batch_equals_its_members(group, p):
    X, A = weighted(torus(2)), as_group(group)
    x = torch.stack([some_cycle(X, A), 2 * some_cycle(X, A)])
    each = torch.stack([class_norm(row, X, 1, A, p).norm for row in x])
    assert_close(class_norm(x[..., None], X, 1, A, p).norm, each)
    assert_close(class_norm(x.T, X, 1, A, p).norm, each.norm(p), rtol=1e-4, atol=0)


@pytest.mark.parametrize("p", [2, 3])
def test_gradients_reach_the_weights(p):
    X, w = torus(2), 1 + torch.rand(8, dtype=torch.float64)
    x = some_cycle(X, as_group("R"))
    assert torch.autograd.gradcheck(
        lambda w: class_norm(x, X.with_weights(1, w), p=p).norm, w.requires_grad_(), atol=1e-4
    )


def test_mistakes_are_named():
    X = CellComplex.from_simplices([(0, 1, 2)])
    with pytest.raises(ValueError, match="Only a cycle has a class"):
        class_norm(torch.ones(3), X)
    with pytest.raises(ValueError, match="p must be at least 1"):
        class_norm(torch.zeros(3), X, p=0.5)
    with pytest.raises(TypeError, match="stored as int64"):
        class_norm(torch.zeros(3), X, group="Z/2")
