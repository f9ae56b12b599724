import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils import _pytree as pytree
from torch_geometric.data import Batch

from torch_gtsp.data import Features, Flows, datasets

RING = [[0, 1, 2], [1, 2, 0]]
COLUMNS = {"lanes": [2, None, 3], "kind": ["road", "ramp", None]}


def ring(**features):
    return Flows.from_matrix([[1, 2, None], [4, 5, 6]], RING, **features)


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda c: pd.DataFrame(c).convert_dtypes()])
def test_columns_keep_their_names_kinds_and_gaps(form):
    features = ring(edge_features=form(COLUMNS)).edge_features
    assert (features.names, features.categories) == (("lanes", "kind"), (None, ("ramp", "road")))
    assert features.matrix.nan_to_num(-1).tolist() == [[2, 1], [-1, 0], [3, -1]]
    assert features["kind"] == COLUMNS["kind"]
    assert Features.of(dict(features)) == features


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_the_columns_of_an_array_are_numbered(form):
    features = Features.of(form([[1, 2], [3, 4], [5, np.inf]]))
    assert list(features) == ["0", "1"]
    assert features.matrix.nan_to_num(-1).tolist() == [[1, 2], [3, 4], [5, -1]]
    assert Features.of(form([True, False]))["0"].tolist() == [1, 0]


def test_numbers_may_be_declared_categories():
    assert Features.of(pd.Series([7, None, 3], dtype="category", name="type"))["type"] == [
        "7",
        None,
        "3",
    ]


def test_dates_count_in_seconds():
    built = pd.DataFrame({"built": pd.to_datetime(["1970-01-02", None])})
    assert Features.of(built)["built"].nan_to_num(-1).tolist() == [86_400, -1]


def test_features_stay_with_the_cells():
    flows = ring(edge_features=COLUMNS, node_features={"people": [1, 2, 3]})
    for other in (flows.hide(flows.edge == 0), flows.with_values(-flows.value), flows.on_grid()):
        assert other.edge_features == flows.edge_features
        assert other.node_features == flows.node_features
    assert flows.with_features().edge_features is None
    assert ring(edge_features={}).edge_features is None
    assert flows.edge_features.take(torch.tensor([1, -1]))["kind"] == ["ramp", None]


def test_the_pyg_form_batches():
    data = ring(edge_features=COLUMNS, node_features={"people": [1, 2, 3]}).to_pyg(True)
    batch = Batch.from_data_list([data, data])
    assert (batch.complex.shape, batch.flow.shape) == ((6, 6, 2), (6, 2))
    assert (batch.edge_attr[3].tolist(), batch.x[:, 0].tolist()) == ([2, 1], [1, 2, 3] * 2)
    assert data.edge_attr_names == ["lanes", "kind"]
    step = datasets.FlowDataset(ring(edge_features=COLUMNS))[1]
    assert step.edge_features[0].tolist() == [2, 1]


def test_flows_move_between_devices_whole():
    flows = ring(edge_features=COLUMNS)
    moved = flows.to("meta")
    assert {leaf.device.type for leaf in pytree.tree_leaves(moved)} == {"meta"}
    assert (moved.edge_features.matrix.is_meta, moved.nodes) == (True, flows.nodes)
    assert pytree.tree_map(torch.clone, flows).edge_features == flows.edge_features


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lanes": [1, 2]}, "3 rows, but 'lanes' has 2"),
        ({"lanes": [[1], [2], [3]]}, "one real number or label a row"),
        (np.ones(3) * 1j, "real number"),
        (pd.DataFrame(np.ones((3, 2)), columns=["a", "a"]), "2 columns named 'a'"),
        ("lanes", "a mapping of columns"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        ring(edge_features=given)
