"""Dataclasses of tensors that PyTorch and Lightning can take apart and move."""

from __future__ import annotations

import dataclasses
import json
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

_Context = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]


class TensorRecord:
    """A base for dataclasses, frozen or not, that makes each a pytree with a ``to`` method.

    The fields that hold tensors are the children. Putting a record back together doesn't call
    ``__post_init__``, since the leaves may then be traced, batched or on another device.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        pytree.register_pytree_node(
            cls,
            _flatten,
            partial(_unflatten, cls),
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            to_dumpable_context=json.dumps,
            from_dumpable_context=lambda text: _as_tuples(json.loads(text)),
            flatten_with_keys_fn=_flatten_with_keys,
        )

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        """The same record with its tensors on another device."""
        if isinstance(device, torch.dtype):
            raise TypeError(f"{type(self).__name__}.to takes a device, but got {device}.")

        def move(leaf: Any) -> Any:
            return leaf.to(device, non_blocking=non_blocking) if _is_movable(leaf) else leaf

        moved: Self = pytree.tree_map(move, self)
        return moved


def _is_movable(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) or (hasattr(leaf, "to") and hasattr(leaf, "device"))


def _holds_tensors(value: Any) -> bool:
    return any(_is_movable(leaf) for leaf in pytree.tree_leaves(value))


def _flatten(record: Any) -> tuple[list[Any], _Context]:
    children, fixed, known = {}, {}, getattr(record, "_children", ())
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.name in known or _holds_tensors(value):
            children[field.name] = value
        else:
            fixed[field.name] = value
    return list(children.values()), (tuple(children), tuple(fixed.items()))


def _flatten_with_keys(record: Any) -> tuple[list[tuple[Any, Any]], _Context]:
    children, context = _flatten(record)
    return list(zip(map(pytree.GetAttrKey, context[0]), children, strict=True)), context


def _unflatten(cls: type, children: Any, context: _Context) -> Any:
    record: Any = object.__new__(cls)
    children = list(children)
    for name, value in [*zip(context[0], children, strict=True), *context[1]]:
        object.__setattr__(record, name, value)
    if not all(_holds_tensors(child) for child in children):  # vmap puts axes in their place
        object.__setattr__(record, "_children", context[0])
    return record


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
