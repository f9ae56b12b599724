import itertools

import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_gtsp import CellComplex, hodge_decompose
from torch_gtsp.topology import circle

simplex_lists = st.lists(st.lists(st.integers(0, 7), min_size=1, max_size=5, unique=True))
edge_lists = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=25)


def dense(X, k):
    return X.boundary(k, dtype=torch.float64).to_dense()


@given(simplex_lists)
def test_simplices_get_all_faces_in_order_with_alternating_signs(simplices):
    X = CellComplex.from_simplices(simplices)
    for k in range(1, X.dim + 1):
        cells = sorted(
            {face for s in simplices for face in itertools.combinations(sorted(s), k + 1)}
        )
        assert list(map(tuple, X.vertices(k).tolist())) == cells
        faces = list(map(tuple, X.vertices(k - 1).tolist()))
        expected = torch.zeros(len(faces), len(cells), dtype=torch.float64)
        for (column, cell), j in itertools.product(enumerate(cells), range(k + 1)):
            expected[faces.index(cell[:j] + cell[j + 1 :]), column] = (-1) ** j
        assert torch.equal(dense(X, k), expected)


@given(edge_lists)
def test_every_triangle_of_a_multigraph_is_filled_once(edges):
    X = CellComplex.from_edge_index(torch.tensor(edges).T, fill_triangles=True)
    joined = {frozenset(edge) for edge in edges}
    expected = [
        list(corners)
        for corners in itertools.combinations(range(7), 3)
        if all(frozenset(side) in joined for side in itertools.combinations(corners, 2))
    ]
    assert X.vertices(2).tolist() == expected
    assert X.edge_index.T.tolist() == list(map(list, edges))
    assert not (dense(X, 1) @ dense(X, 2)).any()
    assert (dense(X, 2).abs().sum(0) == 3).all()


def test_weighted_laplacian_is_built_from_weighted_adjoints():
    X = CellComplex.from_simplices([(0, 1, 2), (1, 2, 3), (3, 4)])
    m = [0.5 + torch.rand(n, dtype=torch.float64) for n in X.shape]
    for k in range(3):
        X = X.with_weights(k, m[k].sqrt())
    star = {k: dense(X, k).T * m[k - 1] / m[k][:, None] for k in (1, 2)}
    assert_close(X.laplacian(1).to_dense(), star[1] @ dense(X, 1) + dense(X, 2) @ star[2])
    assert_close(X.adjoint(1, torch.eye(5, dtype=torch.float64)), star[1])


@pytest.mark.parametrize(
    "form", [torch.tensor, lambda b: torch.tensor(b).to_sparse(), scipy.sparse.csr_array, list]
)
def test_projective_plane_from_boundaries_in_any_form(form):
    X = CellComplex.from_boundaries(
        [form([[-1, -1, 0], [1, 1, 0]]), form([[-1, 1], [1, -1], [1, 1]])]
    )
    assert_close(torch.linalg.eigvalsh(X.laplacian(1).to_dense()), torch.tensor([2.0, 4, 4]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CellComplex.from_boundaries([[[-1], [1]], [[1]]]), "B1 B2 must be zero"),
        (lambda: CellComplex.from_boundaries([[[-1], [1]], [[1], [1]]]), "but it has 2"),
        (lambda: CellComplex.from_boundaries([[[0.5]]]), "whole numbers"),
        (lambda: CellComplex.from_simplices([(0, 1, 1)]), "repeats a vertex"),
        (lambda: CellComplex.from_simplices([("a", "b")]), "integer"),
        (lambda: CellComplex.from_simplices([0, 1, 2]), "list of simplices"),
        (lambda: circle().to(torch.float64), "no dtype"),
        (lambda: circle().with_weights(torch.ones(3), 1), "k must be a dimension"),
        (lambda: hodge_decompose(circle(), torch.ones(3)), "signal comes first"),
        (lambda: CellComplex.from_edge_index([[0], [-1]]), "from 0"),
        (lambda: CellComplex.from_edge_index([[0], [3]], 2), "only 2 nodes"),
        (lambda: CellComplex.from_edge_index([[0, 1]]), r"\[2, edges\]"),
        (lambda: CellComplex.from_simplices([(0, 1)]).with_weights(1, [0.0]), "positive"),
        (lambda: CellComplex.from_simplices([(0, 1)]).with_weights(0, [1.0]), "the 2 nodes"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
