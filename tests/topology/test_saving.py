import io

import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex, groups, nn
from torch_gtsp.pyg import ComplexData


def reloaded(value):
    file = io.BytesIO()
    torch.save({"value": value}, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)["value"]


def test_complexes_load_with_weights_only():
    kite = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)]).with_weights(1, range(1, 6))
    layer, fine = nn.LaplacianPolynomial(1, 1, 2), nn.Subdivision()(torch.ones(5), kite)[1]
    for X in (kite, fine, ComplexData(complex=kite).complex):
        x = torch.randn(X.shape[1])
        assert_close(layer(x, X), layer(x, reloaded(X)))


@pytest.mark.parametrize(
    "group",
    [
        *map(groups.as_group, ["R", "C^2", "Z", "Z/6", "R/Z", "Z^2 + Z/2 + R"]),
        groups.Polynomials(2),
        groups.Fourier(1),
        groups.Splines([0, 1, 3]),
        groups.WindowedWaves([0], [0, 1], 1),
        groups.PolynomialForms(2, 1, 1),
        groups.LatticeQuotient([[2, 0], [2, 4]]),
    ],
    ids=repr,
)
def test_groups_load_with_weights_only(group):
    a = group.sample(3)
    sizes, loaded = group.norm(a), reloaded(group)
    assert loaded == group
    assert_close(loaded.norm(a), sizes)
    if hasattr(group, "project"):
        assert_close(loaded.project(torch.tensor([3, 5])), group.project(torch.tensor([3, 5])))
