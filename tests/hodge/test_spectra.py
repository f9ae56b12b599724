import pytest
import torch

from tests.hodge.oracles import random_complex, reference
from torch_gtsp import CellComplex, hodge_decompose
from torch_gtsp.hodge import spectra, spectrum
from torch_gtsp.topology import norm, torus


@pytest.mark.parametrize("k", [0, 1, 2])
def test_eigenvectors_are_orthonormal_and_of_one_kind(k):
    X = random_complex(2, weighted=True)
    found, x = spectrum(X, k), torch.randn(3, X.shape[k], 2, dtype=torch.complex128)
    torch.testing.assert_close(X.laplacian(k) @ found.vectors, found.vectors * found.values)
    assert (found.values.diff() >= 0).all()
    torch.testing.assert_close(found.inverse(found.transform(x)), x)
    torch.testing.assert_close(found.transform(x).norm(dim=(1, 2)), norm(x, X, k))
    parts = hodge_decompose(x, X, k)
    for kind in ("harmonic", "gradient", "curl"):
        torch.testing.assert_close(found.band(kind=kind).project(x), getattr(parts, kind))


def test_a_gradient_and_a_curl_with_one_eigenvalue_stay_apart():
    X = CellComplex.from_simplices([(0, 1, 2)])
    found, x = spectrum(X).band(3, 3), torch.tensor([1.0, 2.0, 4.0])
    assert repr(found) == "Spectrum(0 harmonic, 2 gradient, 1 curl)"
    torch.testing.assert_close(found.band(kind="curl").project(x), hodge_decompose(x, X).curl)


@pytest.mark.parametrize(("k", "kind"), [(0, None), (1, None), (1, "curl"), (2, None)])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_sparse_way_agrees_with_the_dense_one(k, kind, weighted, monkeypatch):
    X = torus(12)  # its eigenvalues repeat four or eight times
    X = X.with_weights(1, 1 + torch.rand(X.shape[1])) if weighted else X
    every = spectrum(X, k, kind=kind)
    dense = every.band(high=float(every.values[4]))
    monkeypatch.setattr(spectra, "_DENSE", 0)
    monkeypatch.setattr(spectra, "_all", None)
    sparse, x = spectrum(X, k, len(dense), kind=kind), torch.randn(X.shape[k])
    torch.testing.assert_close(sparse.values, dense.values)
    torch.testing.assert_close(sparse.project(x), dense.project(x))


def test_the_sparse_way_stops_where_a_kind_runs_out(monkeypatch):
    monkeypatch.setattr(spectra, "_DENSE", 0)
    X = CellComplex.from_simplices([(0, 1, 2), *((i, i + 1) for i in range(2, 90))])
    assert spectrum(X, count=4, kind="curl").values.tolist() == pytest.approx([3])
    assert len(spectrum(X, count=4, kind="harmonic")) == 0


def test_a_graph_with_no_edges():
    X = CellComplex.from_edge_index(torch.zeros(2, 0, dtype=torch.long), 2)
    assert spectrum(X, 0).kinds == ("harmonic", "harmonic")
    assert len(spectrum(X, 1)) == 0


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="kind must be"):
        spectrum(reference(), kind="cycle")
    with pytest.raises(ValueError, match="low <= high"):
        spectrum(reference()).band(2, 1)
    with pytest.raises(ValueError, match="each of 5 cells"):
        spectrum(reference()).project(torch.ones(4))
