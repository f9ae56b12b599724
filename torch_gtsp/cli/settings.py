"""The ``KEY=VALUE`` words of a command line."""

from __future__ import annotations

from collections.abc import Sequence

from torch_gtsp.data import InputError
from torch_gtsp.data.tables.options import READ_OPTIONS
from torch_gtsp.training.config.compose import as_overrides


def split_read_options(words: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The options for reading a table, whose values are plain text, and the words for Hydra."""
    options, others = {}, []
    for word in words:
        key, equals, value = word.partition("=")
        if not equals and not word.startswith("~"):
            raise InputError(f"Expected a setting, as key=value, but got {word}.")
        if key in READ_OPTIONS:
            options[key] = value
        else:
            others.append(word)
    return options, others


def training_overrides(words: Sequence[str], is_sweep: bool) -> list[str]:
    """Hydra's overrides, with reading options moved under ``dataset``, and paths kept as text."""
    options, others = split_read_options(words)
    # Of a generated dataset, edges is a number.
    texts = [f"dataset.{o}" for o in READ_OPTIONS if o != "edges" or "dataset=file" in words]
    overrides = []
    for word in others:
        key, _, value = word.partition("=")
        is_text = key in ("output_dir", "config", "dataset.path", *texts)
        is_list = is_sweep and key not in ("output_dir", "config") and "," in value.strip(",")
        if is_text and not is_list and not value.startswith(("'", '"', "${")) and value != "null":
            overrides += as_overrides({key: value})
        else:
            overrides.append(word)
    return overrides + as_overrides({"dataset": options})
