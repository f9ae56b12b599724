from functools import partial

import pytest
import torch

from torch_gtsp.data import masks
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.models.holdout import gap_length, hold_out


@pytest.mark.parametrize(
    ("mask", "length"),
    [(masks.points, 1), (partial(masks.gaps, length=12), 12), (masks.edges, 240)],
)
def test_held_out_cells_fall_as_the_gaps_do(mask, length):
    truth, generator = synthetic(steps=240, edges=40), torch.Generator().manual_seed(0)
    flows = truth.hide(mask(truth, 0.3, generator=generator))
    assert gap_length(flows) == pytest.approx(length, rel=0.2)
    held = hold_out(flows, generator, 0.2, length)
    assert not (held & ~flows.observed).any()
    assert held.sum() / flows.observed.sum() == pytest.approx(0.2, abs=0.03)
    assert gap_length(truth.hide(held)) == pytest.approx(length, rel=0.3)
