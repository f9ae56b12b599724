import pytest
import torch
from lightning.fabric.utilities.apply_func import move_data_to_device
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map

import torch_gtsp as gtsp

X = gtsp.CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
x = torch.tensor([1.0, 0, 1, 2, -1])
RESULTS = {
    "parts": lambda: gtsp.hodge_decompose(x, X),
    "fit": lambda: gtsp.hodge_learn(x, X),
    "spectrum": lambda: gtsp.hodge.spectrum(X),
    "least cycle": lambda: gtsp.class_norm(gtsp.hodge_decompose(x, X).harmonic, X),
    "flows": lambda: gtsp.data.Flows.from_matrix(x[None], X.edge_index, edge_features={"a": x}),
    "estimate": lambda: gtsp.models.Estimate(x),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_a_tree_of_tensors_that_lightning_moves(name):
    result = RESULTS[name]()
    moved, copied = move_data_to_device([result], "meta")[0], tree_map(torch.clone, result)
    assert type(moved) is type(copied) is type(result)
    assert {leaf.device.type for leaf in tree_leaves(moved)} == {"meta"}
    assert_close(tree_leaves(copied), tree_leaves(result))
    assert vars(copied).keys() >= result.__dataclass_fields__.keys()


def test_a_result_can_come_out_of_vmap_and_of_an_export():
    class Parts(torch.nn.Module):
        def forward(self, x):
            return gtsp.hodge_decompose(x, X)

    expected = Parts()(x).curl
    assert_close(torch.vmap(Parts())(torch.stack([x, 2 * x])).curl[1], 2 * expected)
    assert_close(torch.export.export(Parts(), (x,)).module()(x).curl, expected)
