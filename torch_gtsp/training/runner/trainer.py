"""Lightning's trainer, from the settings under ``trainer``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

from torch_gtsp.errors import InputError

_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}


def make_trainer(
    *,
    steps: int | None = None,
    learning_rate: float | None = None,
    loggers: Sequence[str] = (),
    log_every: int = 10,
    save_seconds: float | None = None,
    **arguments: Any,
) -> Trainer:
    """A ``lightning.pytorch.Trainer``. It is the ``_target_`` of the configs under ``trainer``.

    Args:
        steps: Another name for ``max_steps``.
        learning_rate: In place of the module's.
        loggers: Any of ``"csv"`` and ``"tensorboard"``. They write under ``default_root_dir``,
            which is ``logs`` by default. ``logger=False`` turns them off.
        log_every: Another name for ``log_every_n_steps``.
        save_seconds: Of use only to ``gtsp train``, which saves a file to resume from.
        **arguments: Any of the trainer's own. ``None`` leaves the default. ``callbacks`` and
            ``logger`` may be mappings, as the config groups of those names are.
    """
    options = {name: value for name, value in arguments.items() if value is not None}
    if steps is not None and options.setdefault("max_steps", steps) != steps:
        raise InputError("trainer.steps is another name for trainer.max_steps. Set only one.")
    if options.get("barebones"):
        loggers, log_every = (), 0
    options.setdefault("log_every_n_steps", log_every)
    options["callbacks"] = listed(options.get("callbacks"))
    if learning_rate is not None:
        options["callbacks"].append(_LearningRate(learning_rate))
    if options.get("logger") is not False:
        options["logger"] = _loggers(loggers, options) or options.get("logger") is True
    if isinstance(devices := options.get("devices", 1), Sequence) and not isinstance(devices, str):
        options["devices"] = list(devices)
    _place_on_devices(options)
    try:
        return Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"The settings of trainer don't fit: {error}") from error


def listed(given: Any) -> list[Any]:
    """None, one object, a list or a mapping by name, as a list."""
    many = given.values() if isinstance(given, Mapping) else given
    found = many if isinstance(given, Mapping | Sequence) else [given]
    return [each for each in found if each is not None and not isinstance(each, bool)]


def _loggers(names: Sequence[str], options: Mapping[str, Any]) -> list[Any]:
    if "tensorboard" in names and find_spec("tensorboard") is None:
        raise InputError("TensorBoard is missing. In the project's folder: pip install '.[sweeps]'")
    given, folder = listed(options.get("logger")), options.get("default_root_dir", "logs")
    wanted = [name for name in names if not any(type(each) is _LOGGERS[name] for each in given)]
    return [*(_LOGGERS[name](str(folder), name=name) for name in wanted), *given]


def _place_on_devices(options: dict[str, Any]) -> None:
    """On one machine, start the processes here, whatever job the machine is part of."""
    devices = options.get("devices", 1)
    count = len(devices) if isinstance(devices, list) else devices
    accelerator, gpus = options.get("accelerator"), torch.cuda.device_count()
    if count in ("auto", -1):
        count = 1 if accelerator == "cpu" else max(gpus, 1)
    if accelerator in ("gpu", "cuda") and isinstance(count, int) and gpus < count:
        raise InputError(f"trainer asks for {count} GPU, but PyTorch sees {gpus}. Use trainer=cpu.")
    if options.get("num_nodes", 1) != 1:
        return
    # Inside a Slurm job, Lightning would otherwise expect one task for each device.
    options.setdefault("plugins", [LightningEnvironment()])
    if count != 1 and options.get("strategy", "auto") in ("auto", "ddp", "ddp_spawn"):
        # Spawning runs only the loop again. The default would rerun the command, sweep and all.
        options["strategy"] = DDPStrategy(start_method="spawn", find_unused_parameters=True)


class _LearningRate(Callback):
    def __init__(self, rate: float) -> None:
        self.rate = rate

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        module.learning_rate = self.rate
