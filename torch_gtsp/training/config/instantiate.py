"""Datasets, masks and models from their configs, and the random state they work in."""

from __future__ import annotations

import inspect
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torch_gtsp.data import Flows, InputError
from torch_gtsp.models import Imputer, NetworkImputer
from torch_gtsp.models.base import Report, silent

ModelSource = Mapping[str, Any] | torch.nn.Module

_PLAIN_TYPES: dict[str, tuple[str, tuple[type, ...]]] = {
    "int": ("a whole number", (int,)),
    "float": ("a number", (int, float)),
    "bool": ("true or false", (bool,)),
    "None": ("null", (type(None),)),
}


class TrainingDivergedError(InputError):
    """Training reached a loss that is not finite."""


def call(node: Mapping[str, Any], key: str, *args: Any, **given: Any) -> Any:
    """Call the ``_target_`` of the config under ``key``, and let its own errors through."""
    try:
        target = instantiate(dict(node), _partial_=True, _convert_="all")
        check_arguments(target.func, target.keywords | given, key, len(args))
        return target(*args, **given)
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, ImportError):
            raise InputError(
                f"Can't import {key} {node['_target_']}: {cause.__cause__ or cause}. Its module "
                "must be installed, or lie in the folder given by --config-dir."
            ) from error
        raise cause from None


def check_arguments(
    target: Callable[..., Any], arguments: Mapping[str, Any], key: str, positional: int = 0
) -> None:
    """Refuse arguments that ``target`` lacks, or that are not the plain type it declares."""
    signature = inspect.signature(target)
    try:
        signature.bind(*[None] * positional, **arguments)
    except TypeError as error:
        raise InputError(f"The settings of {key} don't fit: {error}.") from error
    for name, value in arguments.items():
        declared = getattr(signature.parameters.get(name), "annotation", None)
        kinds = str(getattr(declared, "__name__", declared or "Any")).split(" | ")
        if all(kind in _PLAIN_TYPES for kind in kinds) and not any(
            type(value) in _PLAIN_TYPES[kind][1] for kind in kinds
        ):
            expected = " or ".join(_PLAIN_TYPES[kind][0] for kind in kinds)
            raise InputError(f"{key}.{name} must be {expected}, but is {value!r}.")


def build_model(source: ModelSource) -> Imputer:
    """The model of a config. A plain module is wrapped, so that it can be trained."""
    model = source if isinstance(source, torch.nn.Module) else call(source, "model")
    if not isinstance(model, torch.nn.Module):
        raise InputError(f"A model must be a torch.nn.Module, but got {type(model).__name__}.")
    return model if isinstance(model, Imputer) else NetworkImputer(model)


@dataclass(frozen=True)
class Recipe:
    """All it takes to make the same untrained model again, in this process or another."""

    source: ModelSource
    flows: Flows
    signal: str
    seed: int

    def prepare(self, report: Report = silent) -> Imputer:
        with seeded(self.seed):
            model = build_model(self.source)
            model.signal, model.report = self.signal, report
            model.prepare(self.flows)
        return model


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Work from a fixed random state and with gradients on, then give the caller theirs back."""
    states = random.getstate(), np.random.get_state()
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(devices), torch.inference_mode(False), torch.enable_grad():
            random.seed(seed)
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
