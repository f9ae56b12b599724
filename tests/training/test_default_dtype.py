from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
import torch

from torch_gtsp.data import datasets, masks
from torch_gtsp.training import fit, impute, load, relative_squared_error


@contextmanager
def float64_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def series(steps, *hiding):
    return datasets.synthetic(steps, 12), hiding


def static(edges, counts=False):
    flows = datasets.synthetic(0, edges, gradient=0)
    flows = flows.with_values((3 * flows.value).abs().round()) if counts else flows
    return flows, [(masks.edges, 0.1)]


CASES = {
    "process": (lambda: series(24, (masks.points, 0.5), (masks.edges, 0.1)), {}),
    "regressions": (lambda: series(96, (masks.points, 0.1)), {}),
    "networks": (lambda: static(360), {}),
    "votes": (lambda: static(40, counts=True), {"signal": "count"}),
    "flow_net": (lambda: static(40), {"model": "flow_net"}),
    "filter_net": (lambda: series(24, (masks.points, 0.5)), {"model": "filter_net"}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_model_trains_under_a_float64_default_and_loads_under_either(name, tmp_path):
    make, settings = CASES[name]
    flows, hiding = make()
    for mask, share in hiding:
        flows = flows.hide(mask(flows, share, generator=torch.Generator().manual_seed(0)))
    with float64_default():
        trained = fit(flows, trainer={"steps": 2}, **settings)
        found = trained.predict(flows, std=True)
        trained.save(tmp_path / "model.ckpt")
    assert found.std.isfinite().all()
    again = load(tmp_path / "model.ckpt", flows).predict(flows).mean
    assert relative_squared_error(again, found.mean) < 1e-3


@pytest.mark.parametrize("table", ["series", "counts"])
def test_a_released_checkpoint_fills_under_a_float64_default(table):
    folder = Path(__file__).parents[1] / "promises/checkpoints"
    with float64_default():
        filled = impute(folder / f"{table}.csv", checkpoint=folder / f"{table}.hodge_prior.ckpt")
    expected = pd.read_csv(folder / f"{table}.hodge_prior.csv")
    assert filled.iloc[:, 2:].to_numpy() == pytest.approx(expected.iloc[:, 2:].to_numpy(), abs=0.01)
