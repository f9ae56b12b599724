"""Settings from a command's words or a function's keywords, sorted by what they are for."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch

from torch_gtsp.data.output import PathLike, as_path
from torch_gtsp.data.tables.options import READ_OPTIONS
from torch_gtsp.errors import InputError
from torch_gtsp.inference.arguments import FREE_ARGUMENTS, check_same
from torch_gtsp.inference.checkpoint import read as read_checkpoint
from torch_gtsp.inference.filling import UntrainedModel
from torch_gtsp.inference.options import Options
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.inference.stored import StoredModel
from torch_gtsp.training import runs
from torch_gtsp.training.config.compose import Config, allow_imports, load_config
from torch_gtsp.training.config.instantiate import build_model, is_imputation_module
from torch_gtsp.training.config.overrides import OPEN_GROUPS, as_overrides, flatten, key_of
from torch_gtsp.training.fitting import fit_model

_ONLY_FOR_TRAIN = (
    "metrics",
    "dataset",
    "mask",
    "validation",
    "output_dir",
    "resume",
    "experiment",
    "sweep",
)
_OPTIONS = {field.name: str(field.type) for field in fields(Options)}
_WORDS = {"true": True, "false": False, "null": None}


@dataclass(frozen=True)
class Settings:
    """What the user has set.

    Attributes:
        reading: The options for reading a table.
        filling: The fields of ``Options``.
        overrides: All others, in Hydra's grammar.
        config_dir: A folder with the user's own configs.
        module: A model to use instead of the config's.
    """

    reading: dict[str, Any]
    filling: dict[str, Any]
    overrides: list[str]
    config_dir: PathLike | None = None
    module: torch.nn.Module | None = None

    @classmethod
    def of_words(cls, words: Sequence[str], config_dir: PathLike | None = None) -> Settings:
        """From a command's ``KEY=VALUE`` words."""
        settings = cls({}, {}, [], config_dir)
        for word in words:
            key, equals, text = word.partition("=")
            if not equals and not word.startswith("~"):
                raise InputError(f"Expected a setting, as key=value, but got {word}.")
            if key in READ_OPTIONS:
                settings.reading[key] = text
            elif key in _OPTIONS:
                settings.filling[key] = text if "str" in _OPTIONS[key] else _value_of(text)
            else:
                settings.overrides.append(word)
        return settings

    @classmethod
    def of_keywords(cls, keywords: Mapping[str, Any]) -> Settings:
        """From keyword arguments, among which may be ``config_dir``, and a module as ``model``."""
        rest = dict(keywords)
        reading = {key: rest.pop(key) for key in READ_OPTIONS if key in rest}
        filling = {key: rest.pop(key) for key in _OPTIONS if key in rest}
        if isinstance(kind := rest.get("model"), type):
            raise TypeError(f"model must be a name or an instance, such as {kind.__name__}().")
        module = rest.pop("model") if isinstance(rest.get("model"), torch.nn.Module) else None
        config_dir = rest.pop("config_dir", None)
        return cls(reading, filling, as_overrides(rest), config_dir, module)

    @property
    def options(self) -> Options:
        return Options(**self.filling)

    @property
    def seed(self) -> int:
        """The seed that the user has set, or else 0."""
        return self.config().seed if "seed" in map(key_of, self.overrides) else 0

    def allow(self, keys: Collection[str], command: str) -> None:
        """Refuse any option for reading or filling but these."""
        for key in (*self.reading, *self.filling):
            if key not in keys:
                raise InputError(f"There is no setting {key} for {command}. It is one of impute's.")

    def config(self) -> Config:
        """Compose the config, and let it name the user's modules."""
        allow_imports(self.config_dir)
        return load_config(self.overrides, self.config_dir)

    def for_training(self, is_sweep: bool) -> list[str]:
        """The overrides, with reading options moved under ``dataset``, and paths kept as text."""
        self.allow(READ_OPTIONS, "gtsp train")
        # Of a generated dataset, edges is a number.
        is_file = "dataset=file" in self.overrides
        texts = [f"dataset.{option}" for option in READ_OPTIONS if option != "edges" or is_file]
        overrides = []
        for word in self.overrides:
            key, _, value = word.partition("=")
            is_text = key in ("output_dir", "config", "dataset.path", *texts) and value != "null"
            is_list = is_sweep and key not in ("output_dir", "config") and "," in value.strip(",")
            if is_text and not is_list and not value.startswith(("'", '"', "${")):
                overrides += as_overrides({key: value})
            else:
                overrides.append(word)
        return overrides + as_overrides({"dataset": self.reading})

    def model_source(self, checkpoint: PathLike | None = None) -> UntrainedModel | StoredModel:
        """The model to train, or the checkpoint's. Mistakes are found before any table is read."""
        trust, keys = self.options.trust, set(map(key_of, self.overrides))
        for key in sorted(keys):
            group = key.partition(".")[0]
            if group in _ONLY_FOR_TRAIN:
                raise InputError(f"{key} is a setting of `gtsp train`. Filling uses every value.")
            stored = group in OPEN_GROUPS or (group == "model" and "model" not in keys)
            if checkpoint is not None and stored:
                raise InputError(f"{key} can't be set: the checkpoint's model is already trained.")
        allow_imports(self.config_dir)
        with seeded(0):
            source = self._untrained() if checkpoint is None else self._stored(checkpoint, keys)
        if trust is not None and "trust" in source.model.arguments:
            source.model.screens, source.model.arguments["trust"] = trust == "screened", trust
        if (rate := self.options.false_alarm_rate) and "false_alarm_rate" in source.model.arguments:
            source.model.arguments["false_alarm_rate"] = float(rate)
        return source

    def _untrained(self) -> UntrainedModel:
        config = self.config()
        with seeded(config.seed):
            model = build_model(config.model if self.module is None else self.module)
        trains = self.module if is_imputation_module(self.module) else model
        fit = partial(fit_model, config=config, model=trains)
        return UntrainedModel(model, config.signal, fit, config.trainer["steps"])

    def _stored(self, path: PathLike, keys: Collection[str]) -> StoredModel:
        notes: list[str] = []
        run = runs.best(as_path(path), notes) if as_path(path).is_dir() else None
        path = path if run is None else run / runs.MODEL_FILE
        stored = read_checkpoint(path, "model")
        needs_code = stored.get("arguments") is None and self.module is None
        if run is not None and needs_code and not {"model", "config"} & set(keys):
            runs.allow_code(run, notes)
            node = runs.read_config(run).get("model")
            model = None if node is None else build_model(node)
        elif "model" in keys or (needs_code and "config" in keys):
            model = build_model(self._as_trained(stored, path))
        else:
            model = None if self.module is None else build_model(self.module)
        source = StoredModel(stored, model, path)
        source.notes += notes
        # Composing a config takes longer than filling a new row does.
        if keys and (signal := self.config().signal) != source.signal and "signal" in keys:
            raise InputError(f"The model in {path} was not trained with signal={signal}.")
        return source

    def _as_trained(self, stored: Mapping[str, Any], path: PathLike) -> dict[str, Any]:
        """The named model's config, with the stored arguments. The code is the user's choice."""
        named = self.config().model or {}
        then = stored.get("config") or {**named, **(stored.get("arguments") or {})}
        is_ours = stored.get("arguments") is not None
        if _code_in(then) != _code_in(named) or (
            is_ours and not named["_target_"].endswith(stored["model"])
        ):
            then = named
        chosen = {
            key_of(word).removeprefix("model.") for word in self.overrides if "model." in word
        }
        check_same(flatten(then), {k: v for k, v in flatten(named).items() if k in chosen}, path)
        return {**then, **{key: named[key] for key in chosen & FREE_ARGUMENTS & named.keys()}}


def _code_in(node: Any, path: str = "") -> dict[str, Any]:
    """What in a config makes Hydra do more than pass on data, by where it stands."""
    if isinstance(node, Mapping | list | tuple):
        parts = node.items() if isinstance(node, Mapping) else enumerate(node)
        return {k: v for key, part in parts for k, v in _code_in(part, f"{path}.{key}").items()}
    return {path: node} if "._" in path or "${" in str(node) else {}


def _value_of(text: str) -> Any:
    """The truth value, null or number that a word spells, or else the word."""
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    try:
        return float(text)
    except ValueError:
        return _WORDS.get(text.lower(), text)
