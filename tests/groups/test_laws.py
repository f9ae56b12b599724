"""One suite of laws, over every group and every homomorphism."""

import inspect
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_gtsp import CellComplex, groups
from torch_gtsp.groups import (
    DirectSum,
    Fourier,
    Group,
    Homomorphism,
    IntegersMod,
    LatticeQuotient,
    LinearMap,
    Phases,
    PolynomialForms,
    Polynomials,
    Span,
    Splines,
    WindowedWaves,
    as_group,
    canonical,
)
from torch_gtsp.topology import boundary, coboundary, klein_bottle, norm, projective_plane


class Rates(Group):
    """A user's group, whose sum isn't that of tensors: positive numbers under multiplication."""

    def add(self, a, b):
        return a * b

    def negate(self, a):
        return 1 / a

    def norm(self, a):
        return a.log().abs()

    def zero(self, *size):
        return torch.ones(size, dtype=self.dtype)

    def sample(self, *size, generator=None):
        return torch.randn(size, dtype=self.dtype, generator=generator).exp()


CUBICS, SPLINES = Polynomials(3, (1, 15)), Splines([1, 2, 5, 6, 15])
FORMS, QUOTIENT = PolynomialForms(3, 1, 2), LatticeQuotient([[2, 4, 0], [6, 6, 0]])
WAVES = WindowedWaves([0, 10], [0, 0.2], 3.0)
CURVATURE = Splines([0, 1, 3, 4], norm="curvature")
NAMES = ["R", "C", "R^3", "C^2", "Z", "Z^2", "Z/2", "Z/6", "R/Z", "Z + Z/2", "R^2 + Z/3 + C"]
GROUPS = [
    *map(as_group, NAMES),
    IntegersMod(7, norm="lee"),
    IntegersMod(2**63 - 25),
    Phases(2 * math.pi),
    CUBICS,
    SPLINES,
    CURVATURE,
    Fourier(2, (0, 24)),
    WAVES,
    Span([torch.exp, torch.sin]),
    FORMS,
    QUOTIENT,
    DirectSum(CUBICS, "R/Z", Rates()),
    Rates(),
]
PAIRS = [
    ("Z", "R"),
    ("Z", "C"),
    ("R", "C"),
    ("R^3", "C^3"),
    ("Z^2", "R^2"),
    ("Z", "Z/6"),
    ("Z/6", "Z/3"),
    ("Z/3", "Z/6"),
    ("Z/5", IntegersMod(5, norm="lee")),
    ("R", "R/Z"),
    ("Z/4", "R/Z"),
    ("R/Z", Phases(360)),
    ("Z^2", "R + Z/2"),
    ("R", SPLINES),
    ("Z", CUBICS),
    (SPLINES, CUBICS),
    (CUBICS, CUBICS),
    (Rates(), Rates()),
]
MAPS = [
    *(canonical(*pair) for pair in PAIRS),
    groups.shift(CUBICS, 2.5),
    groups.shift(WAVES, 1.0),
    groups.derivative(SPLINES),
    groups.evaluation(SPLINES, [1.0, 7.0]),
    groups.evaluation(CUBICS, 2.0),
    groups.integral(WAVES),
    FORMS.d,
    QUOTIENT.project,
    LinearMap("Z + Z/2", "Z/4 + Z", [[3, 2], [5, 0]]),
    LinearMap("R^2", "C", [[1j, 2]]),
    LinearMap("Z", f"Z/{2**62}", 2**61 + 1),
    Homomorphism(Rates(), "R", torch.log),
    Homomorphism("C", "R", torch.real),
    groups.integral(CUBICS) @ groups.derivative(CUBICS) @ canonical(SPLINES, CUBICS),
    canonical("Z/6", "Z/2") @ canonical("Z", "Z/6"),
]

each_group = pytest.mark.parametrize("A", GROUPS, ids=repr)
each_map = pytest.mark.parametrize("f", MAPS, ids=repr)
few = settings(max_examples=6)
seeds = st.integers(0, 2**32).map(torch.Generator().manual_seed)
simplices = st.lists(st.sets(st.integers(0, 5), min_size=1, max_size=4), max_size=5)
complexes = st.one_of(
    simplices.map(lambda found: CellComplex.from_simplices([*found, (0, 1, 2)])),
    st.sampled_from([klein_bottle(1, 2), projective_plane()]),
    st.just(CellComplex.from_boundaries([[[3, -2]], [[2, -4], [3, -6]]])),
)


def signal(A, cells, generator):
    return (
        A.sample(2, cells, generator=generator)
        if A.shape
        else A.sample(2, cells, 3, generator=generator)
    )


def test_every_group_is_covered():
    classes = [c for c in vars(groups).values() if inspect.isclass(c) and issubclass(c, Group)]
    assert {c for c in classes if not inspect.isabstract(c)} - {groups.VectorSpace} <= set(
        map(type, GROUPS)
    )


@each_group
@few
@given(seeds)
def test_group_axioms(A, generator):
    a, b, c = A.sample(3, 8, generator=generator)
    assert a.shape == (8, *A.shape)
    assert A.equal(A.add(A.add(a, b), c), A.add(a, A.add(b, c)))
    assert A.equal(A.add(a, b), A.add(b, a))
    assert A.equal(A.add(a, A.zero(8)), a)
    assert A.equal(A.add(a, A.negate(a)), A.zero(8))
    assert A.equal(A.add(A.subtract(a, b), b), a)
    assert A.equal(a, b) == torch.equal(a, b)
    assert torch.equal(A.check(A.add(a, b)), A.add(a, b))


@each_group
@few
@given(seeds)
def test_norm_axioms(A, generator):
    a, b = A.sample(2, 8, generator=generator)
    size = A.norm(a).double()
    assert size.shape == (8,)
    assert A.norm(A.zero(1)) == 0
    assert torch.equal(size > 0, (a != A.zero(8)).reshape(8, -1).any(1))
    torch.testing.assert_close(A.norm(A.negate(a)).double(), size)
    assert (A.norm(A.add(a, b)) <= size + A.norm(b) + 1e-9).all()


@each_group
@few
@given(complexes, seeds, st.sampled_from([1, 1.5, 2, math.inf]))
def test_the_norm_of_a_signal_is_a_norm(A, X, generator, p):
    w = 0.5 + torch.rand(X.shape[1], generator=generator, dtype=torch.float64)
    X, x, y = (
        X.with_weights(1, w),
        signal(A, X.shape[1], generator),
        signal(A, X.shape[1], generator),
    )
    terms = A.norm(x).reshape(2, len(w), -1) * w[:, None]
    torch.testing.assert_close(norm(x, X, 1, A, p), terms.flatten(1).norm(p, dim=1))
    assert (norm(A.add(x, y), X, 1, A, p) <= norm(x, X, 1, A, p) + norm(y, X, 1, A, p) + 1e-9).all()


@each_group
@few
@given(complexes, seeds)
def test_the_boundary_of_a_boundary_is_zero(A, X, generator):
    for k in range(2, X.dim + 1):
        down = boundary(boundary(signal(A, X.shape[k], generator), X, k, A), X, k - 1, A)
        up = coboundary(coboundary(signal(A, X.shape[k - 2], generator), X, k - 2, A), X, k - 1, A)
        assert (down.shape[1], up.shape[1]) == (X.shape[k - 2], X.shape[k])
        assert A.equal(down, A.zero().expand_as(down))
        assert A.equal(up, A.zero().expand_as(up))


@each_group
@few
@given(complexes, seeds)
def test_a_fast_boundary_equals_adding_and_negating(A, X, generator):
    x = signal(A, X.shape[1], generator)
    assert A.equal(boundary(x, X, 1, A), Group.combine(A, X.incidence(1), x))


@each_map
@few
@given(seeds)
def test_homomorphisms_are_additive(f, generator):
    a, b = f.source.sample(2, 8, generator=generator)
    assert f(a).shape == (8, *f.target.shape)
    assert f.target.equal(f(f.source.add(a, b)), f.target.add(f(a), f(b)))


@each_map
@few
@given(complexes, seeds)
def test_homomorphisms_commute_with_the_boundary(f, X, generator):
    for k in range(1, X.dim + 1):
        x = f.source.sample(X.shape[k], generator=generator)
        assert f.target.equal(f(boundary(x, X, k, f.source)), boundary(f(x), X, k, f.target))
