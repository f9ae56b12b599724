"""Search with Optuna, and stop poor trials early. Run it again to add trials to the same study."""

import math

import lightning
import optuna

import torch_gtsp as gtsp
from torch_gtsp.training import FlowDataModule, ImputationModule, TrainingDivergedError

data = FlowDataModule(gtsp.data.datasets.synthetic(steps=48, edges=12), steps_per_epoch=3)


class Prune(lightning.Callback):
    """Tells the trial its validation error after each epoch."""

    def __init__(self, trial):
        self.trial = trial

    def on_validation_end(self, trainer, module):
        self.trial.report(float(trainer.callback_metrics["val/error"]), trainer.current_epoch)
        if self.trial.should_prune():
            raise optuna.TrialPruned


def objective(trial):
    lightning.seed_everything(0, verbose=False)
    module = ImputationModule(
        gtsp.models.FilterNet(channels=trial.suggest_int("channels", 2, 8), blocks=1),
        learning_rate=trial.suggest_float("learning_rate", 1e-4, 1e-1, log=True),
    )
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=3,
        callbacks=[Prune(trial)],
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    try:
        trainer.fit(module, datamodule=data)
    except TrainingDivergedError:
        return math.inf
    return float(trainer.callback_metrics["val/error"])


study = optuna.create_study(
    storage="sqlite:///search.db",
    study_name="filter_net",
    load_if_exists=True,
    pruner=optuna.pruners.MedianPruner(n_startup_trials=1),
)
study.enqueue_trial({"channels": 4, "learning_rate": 0.03}, skip_if_exists=True)  # a good guess
study.enqueue_trial({"channels": 4, "learning_rate": 1e-4}, skip_if_exists=True)  # and a poor one
study.optimize(objective, n_trials=4)
pruned = study.get_trials(states=[optuna.trial.TrialState.PRUNED])
print(f"{len(pruned)} of {len(study.trials)} trials were pruned. The best has {study.best_params}")
