"""Files that earlier releases wrote, which must go on working. Add to them, and replace none.

In ``checkpoints/``, ``TABLE.NAME.ckpt`` and the result that it must give come from

    gtsp impute TABLE.csv -o TABLE.NAME.csv --save-checkpoint TABLE.NAME.ckpt [settings]
"""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from hydra.utils import instantiate
from torch_geometric.data import InMemoryDataset

from torch_gtsp.models import Imputer
from torch_gtsp.pyg import ComplexData
from torch_gtsp.training import impute
from torch_gtsp.training.experiment.gather import gather

HERE = Path(__file__).parent


def each(pattern):
    return pytest.mark.parametrize("path", sorted(HERE.glob(pattern)), ids=lambda path: path.name)


@each("checkpoints/*.ckpt")
def test_a_checkpoint_gives_what_it_gave(path):
    table = pd.read_csv(path.with_name(f"{path.name.partition('.')[0]}.csv"))
    expected = pd.read_csv(path.with_suffix(".csv"))
    # The regressions are ill-conditioned: 0.2.0 itself moves by 2e-5 with the number of threads.
    pd.testing.assert_frame_equal(impute(table, checkpoint=path), expected, rtol=1e-4, atol=1e-3)


@each("stored/run-*")
def test_a_run_is_gathered_and_its_config_builds_its_parts(path):
    (run,) = gather(path).itertuples()
    config = yaml.safe_load((path / "config.yaml").read_text())
    flows = instantiate(config["dataset"], _convert_="all")
    assert 0 < run.error < run.baseline_error * 10
    assert instantiate(config["mask"])(flows).double().mean() == config["mask"]["share"]
    assert isinstance(instantiate(config["model"], _convert_="all"), Imputer)


@each("stored/complexes-*.pt")
def test_a_processed_pyg_dataset_has_its_complexes(path):
    dataset = InMemoryDataset()
    dataset.load(str(path))
    kite, solid = dataset
    assert isinstance(kite, ComplexData)
    assert kite.complex.boundary(2).to_dense().flatten().tolist() == [1, -1, 1, 0, 0]
    assert kite.complex.weights(1).tolist() == [1, 2, 3, 4, 5]
    assert solid.complex.shape == (4, 6, 4, 1)
