import numpy as np
import pytest
import torch

from torch_gtsp.data import InputError, datasets, masks
from torch_gtsp.errors import whole_number
from torch_gtsp.models import FilterNet, HodgePrior


@pytest.mark.parametrize("three", [3, np.int64(3), np.uint8(3), torch.tensor(3)])
def test_a_whole_number_of_any_library_becomes_an_int(three):
    assert type(whole_number(three, "n", 1, 3)) is int
    flows = datasets.synthetic(steps=three, edges=three, seed=three)
    assert masks.gaps(flows, 0.5, length=three).shape == (9,)
    assert HodgePrior(three).rank == FilterNet(channels=three).lift.out_features == 3


@pytest.mark.parametrize("value", [True, 2.0, "2", None, torch.tensor(2.0)])
@pytest.mark.parametrize("caught", [TypeError, InputError])
def test_anything_else_is_both_a_type_error_and_an_input_error(value, caught):
    with pytest.raises(caught, match="n must be a whole number"):
        whole_number(value, "n", 1)
