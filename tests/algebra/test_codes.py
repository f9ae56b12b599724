import pickle
import sys
from fractions import Fraction
from itertools import combinations, product

import networkx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gtsp import CellComplex, topology
from torch_gtsp.algebra import HomologicalCode
from torch_gtsp.topology import circle, torus


@pytest.mark.parametrize(
    ("X", "k", "expected"),
    [
        *((circle(n), 1, (n, 1, n)) for n in (1, 2, 3, 100)),
        (CellComplex.from_simplices(networkx.petersen_graph().edges), 1, (15, 6, 5)),
        *((torus(n), 1, (2 * n * n, 2, n)) for n in (1, 2, 3, 20)),
        (torus(3, 7), 1, (42, 2, 3)),
        (topology.projective_plane(simplicial=True), 1, (15, 1, 3)),
        (topology.product(torus(2), circle(2)), 1, (24, 3, 2)),
        (topology.sphere(2), 2, (4, 1, 4)),
        (topology.sphere(2), 1, (6, 0, None)),
        # A ring of five edges round a cylinder is cut by just two.
        (topology.product(circle(5), torch.tensor([[0], [1]])), 1, (15, 1, 2)),
    ],
)
def test_known_codes(X, k, expected):
    code = HomologicalCode(X, k)
    assert (code.length, code.dimension, code.distance) == expected


multigraphs = st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=9).map(
    lambda edges: CellComplex.from_edge_index(torch.tensor(edges).T)
)
faces = st.sets(st.sampled_from(list(combinations(range(5), 3))), min_size=1, max_size=5).map(
    lambda triangles: CellComplex.from_simplices([*triangles, *combinations(range(5), 2)])
)


@given(st.one_of(multigraphs, faces))
def test_enumeration_agrees(X):
    w = torch.randint(1, 5, (X.shape[1],))
    code = HomologicalCode(X.with_weights(1, w))
    words, distances = torch.tensor(list(product((0, 1), repeat=code.length))).T, []
    for dual in (False, True)[: X.dim]:
        syndromes = code.syndrome(words, dual=dual)
        for shot in torch.randint(words.shape[1], (3,)):
            flips = code.decode(syndromes[:, shot], dual=dual)
            assert torch.equal(code.syndrome(flips, dual=dual), syndromes[:, shot])
            assert w @ flips == (w @ words)[(syndromes[:, shot] == syndromes.T).all(1)].min()
        trivial = (X.incidence(1).T if dual else X.incidence(2)).to_torch().to_dense()
        chains = torch.tensor(list(product((0, 1), repeat=trivial.shape[1])), dtype=torch.long)
        harmless = set(map(tuple, (chains @ trivial.T % 2).tolist()))
        silent = words.T[~syndromes.any(0)].tolist()
        distances += [sum(word) for word in silent if tuple(word) not in harmless]
    assert code.distance == min(distances, default=None)


@pytest.mark.parametrize("dual", [False, True])
def test_fewer_flips_than_half_the_distance_are_corrected(dual):
    code = HomologicalCode(torus(5))
    flips = torch.nn.functional.one_hot(torch.combinations(torch.arange(50))).sum(1).T
    message = torch.randint(2, (3, 2, flips.shape[1]))
    words = code.encode(message, dual=dual)
    assert not code.syndrome(words, dual=dual).any()
    assert torch.equal(code.message(words ^ flips, dual=dual), message)
    assert torch.equal(pickle.loads(pickle.dumps(code)).message(words, dual=dual), message)


def test_mistakes_are_named():
    code = HomologicalCode(circle(4))
    with pytest.raises(ValueError, match="No pattern of flips"):
        code.decode(torch.tensor([1, 0, 0, 0]))
    with pytest.raises(ValueError, match=r"4 checks, so syndrome must be \[4\]"):
        code.decode(torch.tensor([1, 1]))
    with pytest.raises(TypeError, match="int64"):
        code.encode(torch.ones(1))
    assert code.decode(torch.tensor([True, True, False, False])).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("levels", [(1, 1e9), (1e-12, 1), (1, 1e5, 1e10, 1e15), (1e-30, 1, 1e30)])
def test_decoding_is_lightest_under_weights_of_any_range(levels):
    X = CellComplex.from_edge_index(
        torch.tensor([[0, 1, 0, 2, 3, 1, 0, 4], [1, 2, 2, 3, 4, 4, 1, 5]])
    )
    patterns = torch.tensor(list(product((0, 1), repeat=8))).T
    for _ in range(4):
        w = torch.tensor(levels).double()[torch.randint(len(levels), (8,))] * (1 + torch.rand(8))
        code, exact = HomologicalCode(X.with_weights(1, w)), list(map(Fraction, w.tolist()))

        def cost(flips, exact=exact):
            return sum(weight for weight, bit in zip(exact, flips.tolist(), strict=True) if bit)

        syndromes, which = code.syndrome(patterns).unique(dim=1, return_inverse=True)
        for i, flips in enumerate(code.decode(syndromes).T):
            assert cost(flips) == min(map(cost, patterns.T[which == i]))


def test_only_decoding_needs_pymatching(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymatching", None)
    code = HomologicalCode(torus(3))
    assert code.distance == 3
    with pytest.raises(ImportError, match="pip install pymatching"):
        code.decode(code.syndrome(torch.arange(18) == 0))
