"""From Hydra overrides to checked, plain settings.

Configs are composed by a loader of our own, so a caller's Hydra application is not disturbed.
"""

from __future__ import annotations

import difflib
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from hydra.version import VersionBase, setbase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torch_gtsp.data import InputError
from torch_gtsp.training.signals import SIGNALS

PathLike = str | os.PathLike[str]
_GROUPS = "dataset", "mask", "model"
_HYDRAS_OWN = "hydra", "_dummy"
_LOGGERS = "csv", "tensorboard"
_RESERVED_WORDS = "null", "true", "false", "inf", "nan"


@dataclass(frozen=True)
class TrainerConfig:
    """The keys under ``trainer``, which ``conf/trainer/cpu.yaml`` explains."""

    accelerator: str
    devices: int
    steps: int | None
    learning_rate: float | None
    loggers: list[str]
    log_every: int
    save_seconds: float


@dataclass(frozen=True)
class Config:
    """The keys of ``conf/config.yaml``, and the ``names`` of the dataset, mask and model."""

    dataset: dict[str, Any]
    mask: dict[str, Any]
    model: dict[str, Any]
    trainer: TrainerConfig
    seed: int
    signal: str
    validation: float
    output_dir: str | None
    resume: bool
    names: dict[str, str]


def load_config(overrides: Sequence[str], config_dir: PathLike | None = None) -> Config:
    """Compose the config for one run."""
    composed = compose(overrides, config_dir)
    return check(composed, composed.hydra.runtime.choices)


def compose(
    overrides: Sequence[str], config_dir: PathLike | None = None, mode: RunMode = RunMode.RUN
) -> DictConfig:
    """Hydra's own config, with its ``hydra`` node and with nothing resolved."""
    loader = ConfigLoaderImpl(search_path(config_dir))
    store, base = ConfigStore.instance(), VersionBase.instance().version_base
    schemas = store.repo
    try:
        # Hydra would apply any schema that the caller stored under the name of one of our configs.
        store.repo = {name: node for name, node in schemas.items() if name.startswith(_HYDRAS_OWN)}
        setbase("1.3")
        with explained(overrides, config_dir):
            return loader.load_configuration("config", list(overrides), mode)
    finally:
        store.repo, VersionBase.instance().version_base = schemas, base


def search_path(config_dir: PathLike | None) -> ConfigSearchPath:
    """Our configs, and those in the user's folder."""
    path = create_config_search_path("pkg://torch_gtsp.conf")
    if config_dir is not None:
        if not Path(config_dir).is_dir():
            raise InputError(f"Expected a folder of configs, but there is none at {config_dir}.")
        folder = Path(config_dir).resolve()
        path.prepend("user", f"file://{folder}", SearchPathQuery(provider="schema"))
    return path


def allow_imports(config_dir: PathLike | None) -> None:
    """Let the user's configs name Python modules in their folder or in the working directory."""
    if config_dir is not None:
        folders = str(Path(config_dir).resolve()), str(Path.cwd())
        sys.path.extend(folder for folder in folders if folder not in sys.path)


def as_overrides(settings: Mapping[str, Any], prefix: str = "") -> list[str]:
    """Keyword arguments in Hydra's grammar.

    Examples:
        >>> as_overrides({"model": "linear", "trainer": {"steps": 5}, "mask.share": 0.5})
        ['model=linear', 'trainer.steps=5', 'mask.share=0.5']
    """
    overrides = []
    for key, value in settings.items():
        if isinstance(value, Mapping):
            overrides += as_overrides(value, f"{prefix}{key}.")
        else:
            overrides.append(f"{prefix}{key}={_literal(value)}")
    return overrides


def without_hydra(composed: DictConfig) -> DictConfig:
    """Our own settings."""
    return OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])


def check(composed: DictConfig, choices: Mapping[str, str]) -> Config:
    """Resolve a composed config, and refuse values that make no sense."""
    with explained([]):
        own = without_hydra(composed)
        values: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    values["names"] = {group: str(choices.get(group)) for group in _GROUPS}
    _check_keys(Config, values, "")
    _check_keys(TrainerConfig, values["trainer"], "trainer.")
    trainer = values["trainer"]
    if isinstance(trainer["loggers"], str):
        trainer["loggers"] = [trainer["loggers"]]
    if values["output_dir"] is not None:
        values["output_dir"] = str(values["output_dir"])
    config = Config(**{**values, "trainer": TrainerConfig(**trainer)})
    for key, expected, holds in _rules(config):
        if not holds:
            raise InputError(f"{key} must be {expected}, but is {OmegaConf.select(own, key)!r}.")
    return config


@contextmanager
def explained(overrides: Sequence[str], config_dir: PathLike | None = None) -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML into short ones."""
    try:
        yield
    except OverrideParseException as error:
        key = error.override.partition("=")[0]
        raise InputError(
            f"Can't read the setting {error.override}. Expected key=value. A value with spaces, "
            f"commas, brackets or accents needs quotes of its own: \"{key}='some value'\"."
        ) from error
    except MissingConfigException as error:
        if not error.options or error.missing_cfg_file is None:
            raise InputError(str(error).split("\n\n")[0]) from error
        group, _, name = error.missing_cfg_file.rpartition("/")
        options = ", ".join(error.options)
        raise InputError(f"There is no {group} {name!r}. Choose from {options}.") from error
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        unknown = re.match(r"Could not override '(.+?)'", str(error))
        if unknown:
            raise InputError(_unknown_key(unknown[1], overrides, config_dir)) from error
        missing = re.match(r"Missing mandatory value.*full_key: (\S+)", str(error), re.DOTALL)
        if missing:
            raise InputError(f"Expected a value for {missing[1]}: add {missing[1]}=...") from error
        cause = f" {error.__cause__}" if error.__cause__ else ""
        raise InputError(f"{error}{cause}".split("\n    full_key")[0]) from error
    except ValueError as error:
        if not str(error).startswith("Config group override must be"):
            raise
        groups = "dataset, mask, model or trainer"
        raise InputError(f"A {groups} is chosen by name, as in trainer=cpu.") from error


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves of a config, by their dotted keys."""
    leaves = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        leaves.update(flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value})
    return leaves


def _unknown_key(key: str, overrides: Sequence[str], config_dir: PathLike | None) -> str:
    from torch_gtsp.data.tables.options import READ_OPTIONS

    loader = ConfigLoaderImpl(search_path(config_dir))
    groups = [group for group in loader.list_groups("") if group != "hydra"]
    chosen = [word for word in overrides if word.partition("=")[0] in groups and "," not in word]
    tree: Any = OmegaConf.to_container(loader.load_configuration("config", chosen, RunMode.RUN))
    keys = [name for name in flatten(tree) if not name.endswith("_")] + groups
    parent = key.rpartition(".")[0]
    siblings = [name for name in keys if name.rpartition(".")[0] == parent]
    close = difflib.get_close_matches(key, [*keys, *READ_OPTIONS], n=1, cutoff=0.85)
    hint = "`gtsp train --show-config` lists those there are."
    if close:
        hint = f"Did you mean {close[0]}?"
    elif siblings:
        hint = f"Choose from {', '.join(siblings)}."
        hint += "" if parent else f" For reading a table: {', '.join(READ_OPTIONS)}."
    return f"There is no setting {key}. {hint}"


def _literal(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_literal, value))}]"
    if value is None or isinstance(value, bool | int | float):
        return "null" if value is None else repr(value)
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"A setting must be a number, text or a list, but got {value!r}.")
    text = str(value)
    if text.isascii() and text.isidentifier() and text.lower() not in _RESERVED_WORDS:
        return text
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


def _check_keys(kind: type[Any], values: Any, prefix: str) -> None:
    expected = {field.name for field in fields(kind)}
    for key in sorted(expected ^ set(values if isinstance(values, dict) else ())):
        fault = "Expected the setting" if key in expected else "There is no setting"
        raise InputError(f"{fault} {prefix}{key}.")


def _rules(config: Config) -> Iterator[tuple[str, str, bool]]:
    def whole(value: Any, least: int) -> bool:
        return type(value) is int and least <= value < 2**63

    def within(value: Any, low: float, high: float = float("inf")) -> bool:
        return type(value) in (int, float) and low <= value < high

    trainer = config.trainer
    for group in _GROUPS:
        node = getattr(config, group)
        yield group, "a config with a _target_", isinstance(node, dict) and "_target_" in node
    yield "seed", "a whole number from 0 to 2^63 - 1", whole(config.seed, 0)
    yield "signal", "real, count or ratio", config.signal in SIGNALS
    yield "validation", "at least 0 and below 1", within(config.validation, 0, 1)
    yield "output_dir", "a folder's name", config.output_dir != ""
    yield "resume", "true or false", isinstance(config.resume, bool)
    yield "trainer.accelerator", "cpu or gpu", trainer.accelerator in ("cpu", "gpu")
    yield "trainer.devices", "a whole number, 1 or more", whole(trainer.devices, 1)
    steps, rate = trainer.steps, trainer.learning_rate
    yield "trainer.steps", "a whole number, 0 or more", steps is None or whole(steps, 0)
    yield "trainer.learning_rate", "a positive number", rate is None or within(rate, 1e-300)
    named = isinstance(trainer.loggers, list) and all(name in _LOGGERS for name in trainer.loggers)
    yield "trainer.loggers", "a list of csv and tensorboard", named
    yield "trainer.log_every", "a whole number, 1 or more", whole(trainer.log_every, 1)
    yield "trainer.save_seconds", "a number of seconds", within(trainer.save_seconds, 0)
