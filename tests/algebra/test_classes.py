import math
import random
from collections import Counter
from itertools import combinations, product

import flint
import gudhi
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gtsp import CellComplex, homology, topology
from torch_gtsp.algebra import cohomology, filling, is_boundary, is_cycle
from torch_gtsp.groups import Polynomials, as_group
from torch_gtsp.linalg import SparseMatrix
from torch_gtsp.topology import boundary, circle, coboundary, klein_bottle, projective_plane, torus


def random_simplicial(seed):
    """Random cells, half the time glued onto a projective plane so that there is torsion."""
    chance = random.Random(seed)
    cells = projective_plane(simplicial=True).vertices(2).tolist() * (seed % 2)
    for size, most in ((2, 6), (3, 25), (4, 4)):
        cells += chance.sample(list(combinations(range(3, 11), size)), chance.randint(1, most))
    return CellComplex.from_simplices(cells)


def random_chains(seed):
    """Any torsion in any dimension: a diagonal chain complex, in scrambled bases."""
    chance = random.Random(seed)
    maps = [torch.zeros(5, 5, dtype=torch.long) for _ in range(3)]
    for matrix, i in product(maps, (0, 1)):
        matrix[i, i + 2] = chance.choice([0, 1, 2, 3, 4, 6, 9])
    for k, _ in product(range(4), range(6)):
        (i, j), multiple = chance.sample(range(5), 2), chance.choice([-1, 1, 2])
        if k < 3:
            maps[k][i] += multiple * maps[k][j]
        if k > 0:
            maps[k - 1][:, j] -= multiple * maps[k - 1][:, i]
    return CellComplex.from_boundaries(maps)


simplicial = st.integers(0, 10**6).map(random_simplicial)
complexes = st.one_of(simplicial, st.integers(0, 10**6).map(random_chains))


def primary(orders):
    """Cyclic groups, with zero for Z, as a multiset that is the same for isomorphic sums."""
    return Counter(
        q for n in orders for q in ([p**e for p, e in flint.fmpz(n).factor()] if n else [0])
    )


def orders(H):
    return [getattr(H.group, "modulus", 0)] * H.rank + list(H.torsion)


@pytest.mark.parametrize(
    ("X", "group", "expected"),
    [
        (circle(1), "Z", ["Z", "Z", "0"]),
        (topology.sphere(0), "Z", ["Z^2", "0"]),
        (topology.sphere(3), "Z", ["Z", "0", "0", "Z", "0", "0"]),
        *((torus(n), "Z", ["Z", "Z^2", "Z"]) for n in (1, 2, 5)),
        (torus(3, 4, simplicial=True), "C", ["C", "C^2", "C"]),
        *(
            (klein_bottle(*size), "Z", ["Z", "Z + Z/2", "0"])
            for size in product((1, 2, 5), repeat=2)
        ),
        *((klein_bottle(n, simplicial=True), "Z", ["Z", "Z + Z/2", "0"]) for n in (3, 4)),
        (klein_bottle(), "Z/2", ["Z/2", "Z/2 + Z/2", "Z/2"]),
        (klein_bottle(), "Z/4", ["Z/4", "Z/4 + Z/2", "Z/2"]),
        (klein_bottle(), "R/Z", ["R/Z", "R/Z", "Z/2"]),
        (projective_plane(), "Z", ["Z", "Z/2", "0"]),
        (projective_plane(simplicial=True), "Z", ["Z", "Z/2", "0"]),
        (projective_plane(), "Z/2", ["Z/2", "Z/2", "Z/2"]),
        (projective_plane(), "R", ["R", "0", "0"]),
        (CellComplex.from_simplices([], 5), "Z/3", ["(Z/3)^5", "0"]),
        (CellComplex.from_simplices([]), "Z", ["0"]),
        (torch.zeros(2, 0, dtype=torch.long), "Z", ["0", "0"]),
        (CellComplex.from_boundaries([[[2, 0], [0, 3]]]), "Z", ["Z/6", "0"]),
    ],
)
def test_known_groups(X, group, expected):
    found = [homology(X, k, group) for k in range(len(expected))]
    assert list(map(str, found)) == expected
    assert [len(H.generators) for H in found] == [H.rank + len(H.torsion) for H in found]


@given(simplicial, st.sampled_from([2, 3, 5, 46337]))
def test_over_fields_gudhi_agrees(X, prime):
    tree = gudhi.SimplexTree()
    for k in range(X.dim + 1):
        for simplex in X.vertices(k).tolist():
            tree.insert(simplex)
    tree.compute_persistence(homology_coeff_field=min(prime, 101), persistence_dim_max=True)
    group = f"Z/{prime}" if prime < 100 else "R"
    for compute in (homology, cohomology):
        assert [compute(X, k, group).rank for k in range(X.dim + 1)] == tree.betti_numbers()


@given(complexes)
def test_over_the_integers_a_plain_smith_form_agrees(X):
    factors = [[]]
    for k in range(1, X.dim + 1):
        form = flint.fmpz_mat(X.boundary(k, dtype=torch.long).to_dense().tolist()).snf()
        factors.append([int(entry) for entry in form.entries() if entry])
    for k, (own, above) in enumerate(zip(factors, [*factors[1:], []], strict=True)):
        H = homology(X, k)
        assert H.rank == X.shape[k] - len(own) - len(above)
        assert H.torsion == tuple(factor for factor in above if factor > 1)


@given(complexes, st.sampled_from([2, 3, 4, 6, 12, 2**61 - 1]))
def test_universal_coefficients(X, n):
    below = ()
    for k in range(X.dim + 1):
        H = homology(X, k)
        expected = primary(math.gcd(order, n) for order in [*orders(H), *below])
        assert primary(orders(homology(X, k, f"Z/{n}"))) == expected
        assert primary(orders(cohomology(X, k, f"Z/{n}"))) == expected
        for dual in (cohomology(X, k), homology(X, k, "R/Z")):
            assert (dual.rank, dual.torsion) == (H.rank, below)
        below = H.torsion


@given(
    st.integers(0, 10**6).map(random_chains),
    st.sampled_from([circle(2), projective_plane(), klein_bottle(2)]),
)
def test_kunneth(X, Y):
    Z = topology.product(X, Y)
    for k in range(Z.dim + 1):
        expected = []
        for i, j in product(range(X.dim + 1), range(Y.dim + 1)):
            a, b = homology(X, i), homology(Y, j)
            if i + j in (k, k - 1):
                pairs = (
                    product(orders(a), orders(b)) if i + j == k else product(a.torsion, b.torsion)
                )
                expected += [math.gcd(*pair) for pair in pairs]
        assert primary(orders(homology(Z, k))) == primary(expected)


@pytest.mark.parametrize("name", ["Z", "Z/2", "Z/4", "Z/12", "R", "C", "R/Z"])
@pytest.mark.parametrize("dual", [False, True])
@given(complexes, st.integers(0, 3))
def test_a_cycle_gives_back_its_class_and_a_boundary_its_filling(name, dual, X, k):
    A, H = as_group(name), (cohomology if dual else homology)(X, k, name)
    coordinates = A.sample(2, len(H.generators), 3)
    for row, order in enumerate(H.torsion, H.rank):
        coordinates[:, row] = (
            torch.randint(order, (2, 3)).to(A.dtype) / order
            if name == "R/Z"
            else torch.randint(order, (2, 3))
        )
    incoming = X.incidence(k).T if dual else X.incidence(k + 1)
    extra = A.combine(incoming, A.sample(2, incoming.shape[1], 3))
    cycle = A.combine(SparseMatrix.convert(H.generators.real.long().T), coordinates)
    assert is_cycle(A.add(cycle, extra), X, k, A, dual=dual)
    assert A.equal(H.class_of(A.add(cycle, extra)), coordinates)
    assert is_boundary(A.add(cycle, extra), X, k, A, dual=dual) == (not coordinates.any())
    assert A.equal(A.combine(incoming, filling(extra, X, k, A, dual=dual)), extra)
    if name[0] == "Z":
        for generator, order in zip(H.generators[H.rank :], H.torsion, strict=True):
            assert is_boundary(order * generator, X, k, A, dual=dual)


def test_the_projective_plane_tells_integers_from_reals():
    X, diagonal = projective_plane(), torch.tensor([0, 0, 1])
    assert X.boundary(1).to_dense().tolist() == [[-1, -1, 0], [1, 1, 0]]
    assert torch.linalg.eigvalsh(X.laplacian(1).to_dense()).tolist() == pytest.approx([2, 4, 4])
    assert is_cycle(diagonal, X)
    assert is_boundary(diagonal.float(), X)
    assert not is_boundary(diagonal, X)
    assert filling(2 * diagonal, X).tolist() == [1, 1]
    assert filling(diagonal, X, group="Z/3").tolist() == [2, 2]
    assert homology(X, 1).class_of(diagonal).tolist() == [1]


@pytest.mark.parametrize("A", [Polynomials(2), as_group("Z + Z/2 + R/Z + R^2")], ids=repr)
def test_queries_in_other_groups(A):
    X = torus(3)
    x, y = boundary(A.sample(9), X, 2, A), coboundary(A.sample(9), X, 0, A)
    assert is_cycle(x, X, 1, A)
    assert is_boundary(y, X, 1, A, dual=True)
    assert A.equal(boundary(filling(x, X, 1, A), X, 2, A), x)
    assert not is_cycle(y, X, 1, A)
    assert filling(y, X, 1, A) is None


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_the_tolerance_is_relative(scale):
    x = scale * torch.tensor([1, 1, 1 + 1e-6], dtype=torch.float64)
    assert not is_cycle(x, circle(3))
    assert is_cycle(x, circle(3), tolerance=1e-5)


def test_large_integers_stay_exact():
    X, x = circle(3), torch.tensor([2**62, 2**62, 2**62])
    assert homology(X, 1).class_of(x + 1).abs().tolist() == [2**62 + 1]
    assert not is_cycle(x + torch.tensor([1, 0, 0]), X)
    assert not is_cycle(x * torch.tensor([1, -1, 1]), X)


def test_mistakes_are_named():
    H = homology(circle(3), 1)
    with pytest.raises(ValueError, match="over Z isn't zero on 2 nodes"):
        H.class_of(torch.tensor([1, 0, 0]))
    with pytest.raises(ValueError, match="4 rows, but the complex has 3 edges"):
        H.class_of(torch.ones(4, dtype=torch.long))
    with pytest.raises(TypeError, match=r"Z is stored as int64, but x is torch\.float32"):
        H.class_of(torch.ones(3))
    with pytest.raises(ValueError, match="finite"):
        is_cycle(torch.full((3,), math.nan), circle(3))
    with pytest.raises(ValueError, match="k must be at least 0"):
        homology(circle(3), -1)


def test_groups_of_one_type_are_equal():
    assert {homology(circle(3), 1), homology(torus(2), 2)} == {homology(circle(5), 0)}
    assert homology(circle(3), 1) != homology(circle(3), 1, "R")
