"""The settings of a run as plain data, and the values that they may take."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from torch_gtsp.errors import InputError, closest, whole_number
from torch_gtsp.inference.seeding import GLOBAL_STATE
from torch_gtsp.inference.signals import SIGNALS
from torch_gtsp.training.config.overrides import OWN_TRAINER_KEYS

_NAMED_GROUPS = "dataset", "mask", "model"
_RESULTS = (
    *(*_NAMED_GROUPS, "seed", "error", "validation_error", "cells", "graphs"),
    *("baselines", "inexact", "baselines_inexact"),
)
_LOGGERS = "csv", "tensorboard"
_TRAINER = "torch_gtsp.training.make_trainer"
_VALIDATION_KEYS = "val_check_interval", "check_val_every_n_epoch", "limit_val_batches"


@dataclass(frozen=True)
class Config:
    """The keys of ``conf/config.yaml``.

    Attributes:
        names: Those of the dataset, the mask and the model.
        extra: The user's own keys.
    """

    dataset: dict[str, Any] | None
    mask: dict[str, Any]
    model: dict[str, Any] | None
    loss: dict[str, Any] | None
    optimizer: dict[str, Any] | None
    scheduler: dict[str, Any] | None
    callbacks: dict[str, Any] | None
    logger: dict[str, Any] | None
    metrics: dict[str, Any] | None
    trainer: dict[str, Any]
    batch_size: int | None
    seed: int
    split_seed: int | None
    signal: str
    validation: float
    output_dir: str | None
    resume: bool
    names: dict[str, str]
    extra: dict[str, Any]

    @property
    def split(self) -> int:
        """The seed that decides what is held out."""
        return self.seed if self.split_seed is None else self.split_seed

    @property
    def distributed(self) -> bool:
        """Whether training may take place in other processes."""
        return self.trainer["devices"] != 1 or self.trainer.get("strategy") not in (None, "auto")

    @property
    def validates(self) -> bool:
        """Whether anything asks for the validation error during training."""
        callbacks = [*(self.callbacks or {}).values(), self.trainer.get("callbacks")]
        return (
            "'monitor': 'val/" in repr(callbacks)
            or str((self.scheduler or {}).get("_target_")).endswith("ReduceLROnPlateau")
            or any(self.trainer.get(key) for key in _VALIDATION_KEYS)
        )

    def settings(self) -> dict[str, Any]:
        """What a run saves as ``config.yaml``."""
        settings = {k: v for k, v in asdict(self).items() if k not in ("names", "extra")}
        return {**settings, **self.extra}


KEYS = [field.name for field in fields(Config) if field.name not in ("names", "extra")]


def checked(values: dict[str, Any], choices: Mapping[str, str], interpolated: str) -> Config:
    """The resolved ``values`` of a config, whose text before resolving was ``interpolated``."""
    values = {"metrics": None, "split_seed": None, **values}  # which older configs lack
    for key in KEYS:
        if key not in values:
            raise InputError(f"Expected the setting {key}.")
    given = values.pop("names") if isinstance(values.get("names"), dict) else {}
    extra = {key: values.pop(key) for key in list(values) if key not in KEYS}
    for key in extra:
        if f"${{{key}" not in interpolated and (right := closest(str(key), KEYS)):
            raise InputError(f"There is no setting {key}. Did you mean {right}?")
    _check_trainer(values["trainer"])
    values["seed"] = whole_number(values["seed"], "seed", 0, 2**63 - 1)
    if values["split_seed"] is not None:
        whole_number(values["split_seed"], "split_seed", 0, 2**63 - 1)
    if values["batch_size"] is not None:
        whole_number(values["batch_size"], "batch_size", 1)
    if values["output_dir"] is not None:
        values["output_dir"] = str(values["output_dir"])
    for key, value, expected, holds in _rules(values):
        if not holds:
            raise InputError(f"{key} must be {expected}, but is {value!r}.")
    names = {
        group: str(choices.get(group) or given.get(group) or values[group]["_target_"])
        for group in _NAMED_GROUPS
    }
    return Config(**values, names=names, extra=extra)


def _check_trainer(trainer: Any) -> None:
    for key in ("accelerator", "devices", *OWN_TRAINER_KEYS):
        if not isinstance(trainer, dict) or key not in trainer:
            raise InputError(f"Expected the setting trainer.{key}.")
    trainer.setdefault("_target_", _TRAINER)
    if isinstance(trainer["loggers"], str):
        trainer["loggers"] = [trainer["loggers"]]
    if trainer["steps"] is not None:
        whole_number(trainer["steps"], "trainer.steps", 0)
    if not (trainer["devices"] in ("auto", -1) or isinstance(trainer["devices"], list)):
        whole_number(trainer["devices"], "trainer.devices", 1)
    whole_number(trainer["log_every"], "trainer.log_every", 1)
    ours = "_target_", "accelerator", "devices", *OWN_TRAINER_KEYS
    others = [key for key, value in trainer.items() if key not in ours and value is not None]
    if others or trainer["accelerator"] not in ("cpu", "gpu"):
        from torch_gtsp.training.quiet import contained

        with GLOBAL_STATE, contained():
            from lightning.pytorch import Trainer
            from lightning.pytorch.accelerators import AcceleratorRegistry
        known = [*ours, *inspect.signature(Trainer).parameters]
        for key in others:
            if key not in known:
                right = closest(key, known)
                hint = f"Did you mean trainer.{right}?" if right else "See Lightning's Trainer."
                raise InputError(f"There is no setting trainer.{key}. {hint}")
        kinds = sorted({"auto", "gpu", *AcceleratorRegistry})
        if trainer["accelerator"] not in kinds:
            raise InputError(
                f"trainer.accelerator must be one of {', '.join(kinds)}, "
                f"but is {trainer['accelerator']!r}."
            )


def _rules(values: dict[str, Any]) -> Iterator[tuple[str, Any, str, bool]]:
    def within(value: Any, low: float, high: float = float("inf")) -> bool:
        return type(value) in (int, float) and low <= value < high

    nodes = {group: values[group] for group in _NAMED_GROUPS}
    nodes |= {k: values[k] for k in ("loss", "optimizer", "scheduler") if values[k] is not None}
    for group in ("callbacks", "logger", "metrics"):
        if not isinstance(many := values[group] or {}, dict):
            yield group, many, "a mapping of configs by name", False
        nodes |= {f"{group}.{name}": node for name, node in many.items() if node is not None}
    for key, node in nodes.items():
        expected = f"a config with a _target_, which {key.partition('.')[0]}=NAME chooses"
        yield key, node, expected, isinstance(node, dict) and "_target_" in node
    for name in values["metrics"] or ():
        yield "A metric's name", name, "none of a run's own results", name not in _RESULTS
    signal, share, resume = values["signal"], values["validation"], values["resume"]
    yield "signal", signal, "real, count or ratio", signal in SIGNALS
    yield "validation", share, "at least 0 and below 1", within(share, 0, 1)
    yield "output_dir", values["output_dir"], "a folder's name", values["output_dir"] != ""
    yield "resume", resume, "true or false", isinstance(resume, bool)
    rate, loggers, seconds = map(
        values["trainer"].get, ("learning_rate", "loggers", "save_seconds")
    )
    yield "trainer.learning_rate", rate, "a positive number", rate is None or within(rate, 1e-300)
    named = isinstance(loggers, list) and all(name in _LOGGERS for name in loggers)
    yield "trainer.loggers", loggers, "a list of csv and tensorboard", named
    yield "trainer.save_seconds", seconds, "a number of seconds", within(seconds, 0)
