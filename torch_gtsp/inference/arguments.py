"""Checking arguments that come from a config or a checkpoint against what they are for."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torch_gtsp.errors import InputError, closest

# These steer training or screening, so a trained model may be applied with other values.
FREE_ARGUMENTS = frozenset(
    {"steps", "learning_rate", "weight_decay", "hidden_share", "harmonic_weight", "process"}
    | {"window", "transfers", "trust", "false_alarm_rate"}
)
_PLAIN_TYPES: dict[str, tuple[str, tuple[type, ...]]] = {
    "int": ("a whole number", (int,)),
    "float": ("a number", (int, float)),
    "bool": ("true or false", (bool,)),
    "None": ("null", (type(None),)),
}


def check_arguments(
    target: Callable[..., Any], arguments: Mapping[str, Any], key: str, positional: int = 0
) -> None:
    """Refuse arguments that ``target`` lacks, or that are not the plain type it declares."""
    signature = inspect.signature(target)
    check_names(target, arguments, key)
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


def check_names(target: Callable[..., Any], arguments: Mapping[str, Any], key: str) -> None:
    """Refuse arguments that ``target`` lacks."""
    known = inspect.signature(target).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        for name in arguments:
            if name not in known:
                hint = f" Did you mean {right}?" if (right := closest(name, known)) else ""
                raise InputError(
                    f"The settings of {key} don't fit: unexpected keyword argument {name!r}.{hint}"
                )


def arguments_of(model: torch.nn.Module) -> dict[str, Any]:
    """The plain arguments of a module and its parts, as far as they keep them under their names."""
    found = {}
    for path, part in model.named_modules():
        for name in inspect.signature(type(part).__init__).parameters.keys() - FREE_ARGUMENTS:
            value = vars(part).get(name, part)
            if value is None or type(value) in (bool, int, float, str):
                found[f"{path}.{name}".lstrip(".")] = value
    return found


def check_same(stored: Mapping[str, Any], given: Mapping[str, Any], checkpoint: Any) -> None:
    """Refuse a ``given`` argument that differs from the ``stored`` one of that name."""
    for key in sorted((stored.keys() & given.keys()) - FREE_ARGUMENTS):
        then, now = (list(x) if isinstance(x, tuple) else x for x in (stored[key], given[key]))
        if now != then and repr(now) != repr(then):  # NaN is no other value than NaN
            raise InputError(
                f"The model in {checkpoint} doesn't fit: it was trained with {key}={then!r}, and "
                f"not with {now!r}."
            )
