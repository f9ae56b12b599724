"""The sweeper of ``sweep=optuna``. Hydra's own for release 1.3 works with no Optuna after 2.10."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf


class OptunaSweeper(Sweeper):
    """Runs a ``torch_gtsp.training.experiment.search.Search`` with these settings."""

    def __init__(self, **settings: Any) -> None:
        self.settings = settings
        if isinstance(settings["sampler"], DictConfig):  # Hydra 1.4 leaves this to the plugin
            settings["sampler"] = instantiate(settings["sampler"])

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        self.config, self.hydra_context = config, hydra_context
        self.launcher = Plugins.instance().instantiate_launcher(
            hydra_context, task_function, config
        )

    def sweep(self, arguments: list[str]) -> None:
        from torch_gtsp.training.experiment.search import Search

        assert self.config is not None
        folder = Path(self.config.hydra.sweep.dir)
        folder.mkdir(parents=True, exist_ok=True)
        OmegaConf.save(self.config, folder / "multirun.yaml")  # as Hydra's basic sweeper does
        Search(**self.settings).run(arguments, self.launcher, folder)


def _register() -> None:
    """The names of the configs are those of Hydra's own plugin, which keeps them if it is there."""
    store = ConfigStore.instance().store
    sweeper = {
        "defaults": [{"sampler": "tpe"}],
        "_target_": f"{__name__}.OptunaSweeper",
        **{"direction": "minimize", "n_trials": 20, "n_jobs": 2, "max_failure_rate": 0.0},
        **dict.fromkeys(("storage", "study_name", "params", "custom_search_space")),
    }
    store("torch_gtsp_optuna", sweeper, "hydra/sweeper")
    if find_spec("hydra_plugins.hydra_optuna_sweeper") is not None:
        return
    store("optuna", sweeper, "hydra/sweeper")
    samplers: dict[str, tuple[str, dict[str, Any]]] = {
        "tpe": (
            "TPESampler",
            {"n_startup_trials": 10, "n_ei_candidates": 24, "multivariate": False},
        ),
        "random": ("RandomSampler", {}),
        "grid": ("GridSampler", {"_partial_": True}),
        "cmaes": ("CmaEsSampler", {}),
        "nsgaii": ("NSGAIISampler", {"population_size": 50}),
    }
    for name, (kind, options) in samplers.items():
        node = {"_target_": f"optuna.samplers.{kind}", "seed": None, **options}
        store(name, node, "hydra/sweeper/sampler")


_register()
