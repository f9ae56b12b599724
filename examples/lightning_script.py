"""Train a network of your own under your own Lightning trainer."""

from functools import partial

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import torch_gtsp as gtsp
from torch_gtsp.training import FlowDataModule, ImputationModule


class SpaceTime(torch.nn.Module):
    """A convolution along time, then a filter across the edges."""

    def __init__(self, channels=8):
        super().__init__()
        self.time = torch.nn.Conv1d(2, channels, 5, padding="same")
        self.space = gtsp.nn.LaplacianPolynomial(channels, 1, 1)

    def forward(self, x, X):  # x is [steps, edges, 2]: the values, and where they are known
        return self.space(self.time(x.permute(1, 2, 0)).permute(2, 0, 1).tanh(), X)


lightning.seed_everything(0)
data = FlowDataModule(gtsp.data.datasets.synthetic(steps=240, edges=20), batch_size=2)
module = ImputationModule(
    SpaceTime(), loss=torch.nn.L1Loss(), optimizer=partial(torch.optim.AdamW, lr=0.05)
)
best = ModelCheckpoint(monitor="val/error")
trainer = lightning.Trainer(
    accelerator="cpu",
    max_epochs=2,
    gradient_clip_val=1.0,
    callbacks=[best, EarlyStopping("val/error")],
    logger=CSVLogger("outputs"),
    log_every_n_steps=5,
)
trainer.fit(module, datamodule=data)

restored = ImputationModule.load_from_checkpoint(best.best_model_path, model=SpaceTime())
(scores,) = trainer.test(restored, datamodule=data)
(estimate,) = trainer.predict(restored, datamodule=data)
print(f"Filled {len(estimate.mean):,} cells, with a test error of {scores['test/error']:.3f}")
