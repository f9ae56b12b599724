import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex
from torch_gtsp.topology import klein_bottle, polygon_complex, projective_plane

COMPLEXES = [
    CellComplex.from_simplices([(0, 1, 2, 3), (2, 3, 4), (4, 5)], num_nodes=7),
    CellComplex.from_edge_index(torch.tensor([[0, 1, 0, 1], [1, 0, 1, 1]]), fill_triangles=True),
    polygon_complex([(0, 1, 2, 3), (0, 1, 2, 4, 5)]),
    projective_plane(),
    klein_bottle(),
]


@pytest.mark.parametrize("X", COMPLEXES)
@pytest.mark.parametrize("direction", ["up", "down"])
def test_each_pair_comes_once_for_each_cell_that_it_shares(X, direction):
    for k in range(X.dim + 1):
        B = X.boundary(k + 1).to_dense().T if direction == "up" else X.boundary(k).to_dense()
        expected = [
            [i, j, shared, row[i] * row[j]]
            for shared, row in enumerate(B.tolist())
            for i in range(len(row))
            for j in range(len(row))
            if i != j and row[i] * row[j]
        ]
        index, via, sign = X.adjacency(k, direction)
        assert torch.stack([*index, via, sign], 1).tolist() == expected


def test_adjacency_compiles_whole_and_is_the_caller_s_to_change():
    def neighbours(x, X):
        (source, target), _, sign = X.adjacency(1, "up")
        return torch.zeros_like(x).index_add(0, target, sign * x[source])

    X, x = COMPLEXES[2], torch.arange(7.0)
    expected = neighbours(x, X)
    X.adjacency(1, "up")[2].zero_()
    assert_close(torch.compile(neighbours, fullgraph=True, backend="aot_eager")(x, X), expected)
    with pytest.raises(ValueError, match="'up' or 'down'"):
        X.adjacency(1, "upper")
