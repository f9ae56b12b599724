import torch
from torch.testing import assert_close

from torch_gtsp.data import Flows
from torch_gtsp.models import FeatureEncoder


def path(**columns):
    ends = torch.stack([torch.arange(10), torch.arange(1, 11)])
    return Flows.from_matrix(torch.ones(10), ends, edge_features=columns)


def fitted(flows):
    encoder = FeatureEncoder(3)
    encoder.fit([flows])
    return encoder


def test_constants_and_ids_are_left_out_and_wild_values_are_bounded():
    flows = path(
        same=[7] * 10,
        word=["road"] * 10,
        empty=[None] * 10,
        id=list("abcdefghij"),
        wild=[1e-300, 1e308, -1e308, None, *range(6)],
    )
    encoder = fitted(flows)
    assert encoder.names == ["wild"]
    assert encoder.encode(flows).abs().max() <= 3


def test_a_column_s_unit_and_origin_do_not_matter():
    length = torch.rand(10).double()
    encoder = fitted(path(length=length))
    assert_close(
        encoder.encode(path(length=5280 * length + 3)), encoder.encode(path(length=length))
    )


def test_a_column_is_found_whether_it_was_read_as_text_or_as_numbers():
    text, numbers = path(kind=["1"] * 5 + ["2"] * 5), path(kind=[1] * 5 + [2] * 5)
    for encoder in map(fitted, (text, numbers)):
        assert encoder.encode(text).any()
        assert torch.equal(encoder.encode(text), encoder.encode(numbers))
    assert not fitted(text).encode(path(kind=["3"] * 10)).any()
