"""Datasets, masks and models from their configs, and the random state they work in."""

from __future__ import annotations

import inspect
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torch_gtsp.errors import InputError
from torch_gtsp.models import Imputer, NetworkImputer
from torch_gtsp.training.config.loader import GLOBAL_STATE
from torch_gtsp.training.config.schema import closest

_PLAIN_TYPES: dict[str, tuple[str, tuple[type, ...]]] = {
    "int": ("a whole number", (int,)),
    "float": ("a number", (int, float)),
    "bool": ("true or false", (bool,)),
    "None": ("null", (type(None),)),
}


def build(node: Mapping[str, Any], key: str, **given: Any) -> Any:
    """What Hydra's ``instantiate`` makes of the config under ``key``, with plain errors."""
    if not node.get("_partial_"):
        return call(node, key, **given)
    target = function_of(node, key)
    _check_names(target.func, target.keywords, key)
    return target


def call(node: Mapping[str, Any], key: str, *args: Any, **given: Any) -> Any:
    """Call the ``_target_`` of the config under ``key``, and let its own errors through."""
    target = function_of(node, key)
    check_arguments(target.func, target.keywords | given, key, len(target.args) + len(args))
    return target(*args, **given)


def function_of(node: Mapping[str, Any], key: str) -> partial[Any]:
    """The ``_target_`` of the config under ``key``, with the config's arguments."""
    # Text has been resolved once, and Hydra would look in it for interpolations again.
    text = {k: v for k, v in node.items() if isinstance(v, str) and not k.startswith("_")}
    try:
        rest = {name: value for name, value in node.items() if name not in text}
        target: partial[Any] = instantiate(rest, _partial_=True, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, ImportError):
            raise InputError(
                f"Can't import {key} {node['_target_']}: {cause.__cause__ or cause}. Its module "
                "must be installed, or lie in the folder given by --config-dir."
            ) from error
        raise cause from None
    target.keywords.update(text)
    return target


def check_arguments(
    target: Callable[..., Any], arguments: Mapping[str, Any], key: str, positional: int = 0
) -> None:
    """Refuse arguments that ``target`` lacks, or that are not the plain type it declares."""
    signature = inspect.signature(target)
    _check_names(target, arguments, key)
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


def _check_names(target: Callable[..., Any], arguments: Mapping[str, Any], key: str) -> None:
    known = inspect.signature(target).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        for name in arguments:
            if name not in known:
                hint = f" Did you mean {right}?" if (right := closest(name, known)) else ""
                raise InputError(
                    f"The settings of {key} don't fit: unexpected keyword argument {name!r}.{hint}"
                )


def build_model(source: Mapping[str, Any] | torch.nn.Module | None) -> Imputer:
    """The model of a config. A plain module is wrapped, so that it can be trained."""
    model = call(source, "model") if isinstance(source, Mapping) else source
    if not isinstance(model, torch.nn.Module):
        raise InputError(f"A model must be a torch.nn.Module, but got {type(model).__name__}.")
    found: Any = model.model if is_imputation_module(model) else model
    return found if isinstance(found, Imputer) else NetworkImputer(found)


def is_imputation_module(source: Any) -> bool:
    """``isinstance(source, ImputationModule)``, without importing Lightning to find out."""
    kind = getattr(
        sys.modules.get("torch_gtsp.training.modules.imputation"), "ImputationModule", ()
    )
    return isinstance(source, kind)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Work from a fixed random state and with gradients on, then give the caller theirs back.

    The generators belong to the whole process, so threads take turns.
    """
    with GLOBAL_STATE:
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
