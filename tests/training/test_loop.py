import pandas as pd
import torch
from lightning.pytorch import LightningDataModule, LightningModule

from torch_gtsp.models.base import silent
from torch_gtsp.training.config.compose import load_config
from torch_gtsp.training.quiet import contained
from torch_gtsp.training.runner.loop import Loop


class Level(LightningModule):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(()))

    def training_step(self, batch):
        return (self.level - batch).square().mean()

    def validation_step(self, batch):
        self.log("val/distance", (self.level - batch).abs().mean(), batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.2)


def test_the_runner_takes_any_module_data_and_metric(tmp_path):
    data = LightningDataModule.from_datasets([3.0] * 4, [3.0], batch_size=2)
    module, config = Level(), load_config(["trainer.steps=40"])
    with contained():
        Loop(config, silent, tmp_path).train(module, data, "val/distance")
    torch.testing.assert_close(module.level.data, torch.tensor(3.0))
    logged = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert logged["val/distance"].dropna().is_monotonic_decreasing
    assert logged["loss"].count() == 4
