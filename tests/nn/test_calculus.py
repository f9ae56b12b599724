import pytest
import torch
from torch.testing import assert_close

from torch_gtsp.nn import Curl, CurlAdjoint, Divergence, Gradient


def test_known_values(kite):
    flow = torch.tensor([1, 2, 3, 4, 5])
    assert Gradient()(torch.tensor([0, 1, 3, 7]), kite).tolist() == [1, 3, 2, 6, 4]
    assert Divergence()(flow, kite).tolist() == [-3, -6, 0, 9]
    assert Divergence(group="Z/4")(flow, kite).tolist() == [1, 2, 0, 1]
    assert Curl()(flow, kite).tolist() == [2]
    assert CurlAdjoint()(torch.tensor([2]), kite).tolist() == [2, -2, 2, 0, 0]


def test_they_compose_to_zero_and_to_the_laplacian(awkward, weigh):
    X = weigh(awkward)
    nodes, edges, faces = (torch.randn(n, 2, dtype=torch.float64) for n in X.shape[:3])
    assert_close(Curl()(Gradient()(nodes, X), X), 0 * faces)
    assert_close(Divergence()(CurlAdjoint()(faces, X), X), 0 * nodes)
    both = Gradient()(Divergence()(edges, X), X) + CurlAdjoint()(Curl()(edges, X), X)
    assert_close(both, X.laplacian(1) @ edges)


@pytest.mark.parametrize(
    ("layer", "k"), [(Gradient, 0), (Divergence, 1), (Curl, 1), (CurlAdjoint, 2)]
)
def test_gradients(kite, weigh, layer, k):
    sizes = kite.shape[k], *kite.shape
    inputs = [(0.5 + torch.rand(n).double()).requires_grad_() for n in sizes]
    assert torch.autograd.gradcheck(lambda x, *w: layer()(x, weigh(kite, *w)), inputs)


def test_divergence_can_be_told_of_isolated_last_nodes(kite):
    assert Divergence()(torch.ones(1), torch.tensor([[0], [1]]), 3).tolist() == [-1, 1, 0]
    with pytest.raises(ValueError, match="num_nodes is 3, but the complex has 4"):
        Divergence()(torch.ones(5), kite, 3)
