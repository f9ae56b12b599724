import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import CellComplex
from torch_gtsp.errors import InputError
from torch_gtsp.nn import HodgeConv


def relisted(X, signs, orders):
    """The same complex with its cells in these orders, and flipped where the signs are -1."""
    matrices = (
        (signs[k - 1][:, None] * X.boundary(k).to_dense() * signs[k])[orders[k - 1]][:, orders[k]]
        for k in range(1, X.dim + 1)
    )
    return CellComplex.from_boundaries(list(matrices))


@pytest.mark.parametrize("k", [1, 2])
def test_flipping_and_reordering_cells_commutes_with_a_network(awkward, k):
    if k > awkward.dim:
        pytest.skip("no such cells")
    cells = awkward.shape[k]
    x, h, directed = torch.randn(2, cells, 2), torch.randn(cells, 3), torch.rand(cells) < 0.3
    first, second = HodgeConv((2, 3), (4, 5), k), HodgeConv((4, 5), (2, 2), k)

    def network(x, h, X, directed):
        x, h = first(x, h, X, directed)
        return second(x.tanh(), h.relu(), X, directed)

    signs = [
        torch.randn(n).sign() if j >= k else torch.ones(n) for j, n in enumerate(awkward.shape)
    ]
    signs[k][directed] = 1
    orders = [torch.randperm(n) for n in awkward.shape]
    flip, order = signs[k][:, None], orders[k]
    flow, state = network(x, h, awkward, directed)
    other = relisted(awkward, signs, orders)
    found = network((flip * x)[:, order], h[order], other, directed[order])
    assert_close(found, ((flip * flow)[:, order], state[:, order]))


def test_only_a_directed_edge_can_tell_which_way_it_points():
    ring, turned = torch.tensor([[0, 1, 2], [1, 2, 0]]), torch.tensor([[1, 1, 2], [0, 2, 0]])
    layer, h, diode = HodgeConv((0, 1), (1, 1)), torch.ones(3), torch.tensor([True, False, False])
    assert not layer(None, h, ring)[0].any()
    flow, other = layer(None, h, ring, diode)[0], layer(None, h, turned, diode)[0]
    assert flow[0].abs() > 1e-3
    assert_close(other[0], flow[0])  # along the diode, whichever way that is
    assert not torch.allclose(other[1:], flow[1:])


def test_each_kind_of_feature_feeds_the_other(kite):
    x, h = torch.randn(5, 1, requires_grad=True), torch.randn(5, 1, requires_grad=True)
    flow, state = HodgeConv((1, 1), (4, 4))(x, h, kite)
    # Edges 0 and 1 meet, and edges 0 and 4 don't.
    for result, given in ((flow, h), (state, x)):
        (reach,) = torch.autograd.grad(result[0].sum(), given, retain_graph=True)
        assert reach[0] != 0 != reach[1]
        assert reach[4] == 0


def test_channels_can_wait_for_the_first_input_or_for_a_state(kite):
    x, h = torch.randn(5, 2), torch.randn(5, 3)
    lazy, loaded, plain = (HodgeConv(given, (1, 4)) for given in [(-1, -1), (2, -1), (2, 3)])
    expected = lazy(x, h, kite)
    for layer in (loaded, plain):
        layer.load_state_dict(lazy.state_dict())
        assert_close(layer(x, h, kite), expected)
    assert repr(lazy) == "HodgeConv((2, 3), (1, 4), k=1)"


def test_mistakes_are_named(kite):
    layer, x = HodgeConv((1, 2), (1, 1)), torch.ones(5, 1)
    with pytest.raises(InputError, match="h has 1 channels, but the layer takes 2"):
        layer(x, x, kite)
    with pytest.raises(InputError, match="one truth value for each of the 5 edges"):
        layer(x, x.repeat(1, 2), kite, torch.ones(4))
    with pytest.raises(InputError, match=r"a pair \(signed, unsigned\)"):
        HodgeConv(3, (1, 1))
