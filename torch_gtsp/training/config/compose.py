"""From Hydra overrides to checked, plain settings."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torch_gtsp.data.output import PathLike
from torch_gtsp.errors import InputError, closest
from torch_gtsp.training.config.loader import application
from torch_gtsp.training.config.overrides import as_overrides, expand, flatten
from torch_gtsp.training.config.schema import Config, checked

__all__ = [
    "Config",
    "PathLike",
    "allow_imports",
    "as_overrides",
    "check",
    "compose",
    "explained",
    "flatten",
    "load_config",
    "without_hydra",
]


def load_config(overrides: Sequence[str], config_dir: PathLike | None = None) -> Config:
    """Compose the config for one run."""
    composed = compose(overrides, config_dir)
    return check(composed, composed.hydra.runtime.choices)


def compose(
    overrides: Sequence[str], config_dir: PathLike | None = None, mode: RunMode = RunMode.RUN
) -> DictConfig:
    """Hydra's own config, with its ``hydra`` node and with nothing resolved."""
    with application(config_dir) as app, explained(overrides, config_dir):
        composed: DictConfig = app.config_loader.load_configuration(
            "config", expand(overrides), mode
        )
        return composed


def allow_imports(config_dir: PathLike | None) -> None:
    """Let the user's configs name Python modules in their folder or in the working directory."""
    if config_dir is not None:
        folders = str(Path(config_dir).resolve()), str(Path.cwd())
        sys.path.extend(folder for folder in folders if folder not in sys.path)


def without_hydra(composed: DictConfig) -> DictConfig:
    """Our own settings."""
    return OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])


def check(composed: DictConfig, choices: Mapping[str, str]) -> Config:
    """Resolve a composed config, and refuse values that make no sense."""
    with explained([]):
        own = without_hydra(composed)
        values: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    return checked(values, choices, repr(OmegaConf.to_container(own)))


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


def _unknown_key(key: str, overrides: Sequence[str], config_dir: PathLike | None) -> str:
    from torch_gtsp.data.tables.options import READ_OPTIONS

    with application(config_dir) as app:
        loader = app.config_loader
        groups = [group for group in loader.list_groups("") if group != "hydra"]
        chosen = [w for w in overrides if w.partition("=")[0] in groups and "," not in w]
        tree: Any = OmegaConf.to_container(loader.load_configuration("config", chosen, RunMode.RUN))
    keys = [name for name in flatten(tree) if not name.endswith("_")] + groups
    parent = key.rpartition(".")[0]
    siblings = [name for name in keys if name.rpartition(".")[0] == parent]
    close = closest(key, [*keys, "config", *READ_OPTIONS])
    hint = "`gtsp train --show-config` lists those there are."
    if close:
        hint = f"Did you mean {close}?"
    elif siblings:
        hint = f"Choose from {', '.join(siblings)}."
        hint += "" if parent else f" For reading a table: {', '.join(READ_OPTIONS)}."
    return f"There is no setting {key}. {hint}"
