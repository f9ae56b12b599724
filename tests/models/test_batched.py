import pytest
import torch

from torch_gtsp.data import masks
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.models import BatchImputer, typical_size
from torch_gtsp.models.batched import Windows


class Echo(BatchImputer):
    window = 4

    def forward(self, batch):
        return batch.flow.nan_to_num(7.0)


@pytest.fixture
def flows():
    truth = synthetic(steps=10, edges=6)
    return truth.hide(masks.points(truth, 0.3))


def test_windows_cover_the_table(flows):
    model = Echo()
    model.prepare(flows)
    assert torch.equal(model.predict(flows).mean, flows.value.nan_to_num(7.0))


def test_a_draw_splits_a_window_into_input_and_target(flows):
    windows, generator = Windows(flows, Echo()), torch.Generator().manual_seed(0)
    first, second = (windows.collate([windows.draw(generator)]) for _ in range(2))
    assert first.complex is second.complex
    assert first.target.isfinite().any()
    assert not (first.flow.isfinite() & first.target.isfinite()).any()
    whole = first.flow.where(first.target.isnan(), first.target).T.nan_to_num()
    assert any(torch.equal(whole, windows.matrix[at : at + 4].nan_to_num()) for at in range(7))


@pytest.mark.parametrize("unit", [1e-300, 1.0, 1e300])
def test_the_typical_size_follows_the_unit_and_not_a_few_wild_readings(unit):
    values = torch.randn(200, dtype=torch.float64)
    expected = float(values.square().mean().sqrt())
    wild = torch.cat([values, values.new_full((9,), -999999)])
    assert typical_size(unit * wild) / unit == pytest.approx(expected)
