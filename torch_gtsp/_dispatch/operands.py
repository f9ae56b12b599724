"""How matrices and complexes reach a PyTorch operator, which takes only tensors and numbers.

An object's ``_recipe()`` names a function and the arguments from which it builds that object.
Recipes nest, so arguments flatten to a list of tensors, a list of integers, and a line in postfix.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_gtsp._dispatch.tracing import constant

Recipe = tuple[str, tuple[Any, ...]]
_F = TypeVar("_F", bound=Callable[..., Any])
_BUILDERS: dict[str, Callable[..., Any]] = {"tuple": lambda *items: items}


def builder(name: str) -> Callable[[_F], _F]:
    """Let recipes name this function. Exported programs store the name, so it must stay."""

    def register(function: _F) -> _F:
        _BUILDERS[name] = function
        return function

    return register


def build(recipe: Recipe) -> Any:
    """The object that a recipe describes."""
    return _BUILDERS[recipe[0]](*recipe[1])


def flatten(value: Any, tensors: list[Tensor], integers: list[int] | None) -> str:
    """Append the tensors and the integers in ``value``, and return how they are put together.

    With no list for them, the integers are written into the line, as floats always are.
    """
    if isinstance(value, Tensor):
        tensors.append(value)
        return "tensor"
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        return "'" + value
    if isinstance(value, (int, torch.SymInt)):
        if integers is None:
            return f"#{value}"
        integers.append(value)  # type: ignore[arg-type]
        return "integer"
    if isinstance(value, Integral):  # NumPy's
        return f"#{int(value)}"
    if isinstance(value, Real):
        return f"={constant(cast(float, value))}"
    name, parts = ("tuple", value) if isinstance(value, (tuple, list)) else value._recipe()
    words = [flatten(part, tensors, integers) for part in parts]
    return ";".join([*words, f"{name}/{len(parts)}"])


def unflatten(layout: str, tensors: Sequence[Tensor], integers: Sequence[int]) -> Any:
    """Undo ``flatten``. Lists come back as tuples."""
    sources = {"tensor": iter(tensors), "integer": iter(integers)}
    constants = {"none": None, "true": True, "false": False}
    stack: list[Any] = []
    for word in layout.split(";"):
        if word in sources:
            stack.append(next(sources[word]))
        elif word in constants:
            stack.append(constants[word])
        elif word.startswith("'"):
            stack.append(word[1:])
        elif word[0] in "#=":
            stack.append(int(word[1:]) if word[0] == "#" else float(word[1:]))
        else:
            name, count = word.split("/")
            first = len(stack) - int(count)
            stack[first:] = [build((name, tuple(stack[first:])))]
    return stack[0]
