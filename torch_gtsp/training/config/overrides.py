"""Settings as words of Hydra's grammar: from keyword arguments, or from a run's saved config."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from torch_gtsp.errors import InputError

# Any argument of these groups' targets is a setting, whether or not a config lists it.
OPEN_GROUPS = "trainer", "loss", "optimizer", "scheduler", "callbacks", "logger", "metrics"
OWN_TRAINER_KEYS = "steps", "learning_rate", "loggers", "log_every", "save_seconds"
_REPLACED_GROUPS = "dataset", "mask", "model"
_RESERVED_WORDS = "null", "true", "false", "inf", "nan"


def as_overrides(settings: Mapping[str, Any]) -> list[str]:
    """Keyword arguments in Hydra's grammar. A mapping with a ``_target_`` is a whole config.

    Examples:
        >>> as_overrides({"model": "linear", "trainer": {"steps": 5}, "mask.share": 0.5})
        ['model=linear', 'trainer.steps=5', 'mask.share=0.5']
    """
    overrides = []
    for key, value in settings.items():
        words = [f"{name}={_literal(leaf)}" for name, leaf in flatten({key: value}).items()]
        if key in _REPLACED_GROUPS and isinstance(value, Mapping) and "_target_" in value:
            # A mask keeps its share, if it is given none.
            words = [*([] if key == "mask" else [f"~{key}"]), *(f"++{word}" for word in words)]
        overrides += words
    return overrides


def expand(overrides: Sequence[str]) -> list[str]:
    """The words for Hydra: with ``config=FILE`` spelt out, and with no need of ``+`` in a group."""
    saved = [word for word in overrides if word.startswith("config=")]
    words = [word for word in overrides if word not in saved]
    if saved:
        path = OverridesParser.create().parse_override(saved[-1]).value()
        earlier = _saved_words(Path(str(path)).expanduser(), set(map(key_of, words)))
        # A setting that is given again takes the place of the saved one, so that it can be swept.
        again = {key_of(word): word for word in words if not word.startswith("~")}
        for at, word in enumerate(earlier):
            if word.startswith("+") and key_of(word) in again:
                words.remove(again[key_of(word)])
                earlier[at] = f"++{again[key_of(word)].lstrip('+')}"
        words = earlier + words
    return [f"++{word.lstrip('+')}" if _is_open(word) else word for word in words]


def key_of(word: str) -> str:
    """The key that a word sets."""
    return word.partition("=")[0].lstrip("+~")


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves of a config, by their dotted keys."""
    leaves = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        leaves.update(flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value})
    return leaves


def _is_open(word: str) -> bool:
    group, _, name = key_of(word).partition(".")
    listed = group == "trainer" and name in (*OWN_TRAINER_KEYS, "accelerator", "devices")
    return group in OPEN_GROUPS and bool(name) and not (listed or word.startswith("~"))


def _saved_words(path: Path, given: set[str]) -> list[str]:
    """The settings of a run, but for its folder and for the groups that are ``given``."""
    try:
        saved = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not YAML"
        raise InputError(f"Can't read the settings in {path}: {reason}.") from error
    if not isinstance(saved, dict):
        raise InputError(f"{path} holds no settings. Expected the config.yaml of a run.")
    dropped = {"output_dir", *given.intersection((*_REPLACED_GROUPS, *OPEN_GROUPS))}
    kept = {key: value for key, value in saved.items() if key not in dropped and value is not None}
    groups = [group for group in _REPLACED_GROUPS if group in kept]
    kept["names"] = {group: name for group, name in _names(path).items() if group in groups}
    leaves = flatten(kept)
    return [f"~{group}" for group in groups] + [f"++{k}={_literal(v)}" for k, v in leaves.items()]


def _names(path: Path) -> dict[str, Any]:
    """What the run called its dataset, mask and model."""
    try:
        return dict(json.loads(path.with_name("metrics.json").read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def _literal(value: Any) -> str:
    if hasattr(value, "tolist") and not isinstance(value, Mapping):
        value = value.tolist()
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{key}:{_literal(entry)}' for key, entry in value.items())}}}"
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return f"[{','.join(map(_literal, value))}]"
    if value is None or isinstance(value, bool | int | float):
        return "null" if value is None else repr(value)
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"A setting must be a number, text or a list, but got {value!r}.")
    text = str(value)
    if text.isascii() and text.isidentifier() and text.lower() not in _RESERVED_WORDS:
        return text
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()
