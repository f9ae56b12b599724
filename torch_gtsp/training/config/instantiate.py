"""Datasets, masks and models from their configs."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torch_gtsp.errors import InputError
from torch_gtsp.inference.arguments import check_arguments, check_names
from torch_gtsp.models import CellNetwork, Imputer, NetworkImputer


def build(node: Mapping[str, Any], key: str, **given: Any) -> Any:
    """What Hydra's ``instantiate`` makes of the config under ``key``, with plain errors."""
    if not node.get("_partial_"):
        return call(node, key, **given)
    target = function_of(node, key)
    check_names(target.func, target.keywords, key)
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


def build_model(source: Mapping[str, Any] | torch.nn.Module | None) -> Imputer:
    """The model of a config. A plain module is wrapped, so that it can be trained."""
    model = call(source, "model") if isinstance(source, Mapping) else source
    if not isinstance(model, torch.nn.Module):
        raise InputError(f"A model must be a torch.nn.Module, but got {type(model).__name__}.")
    if isinstance(model, CellNetwork) and isinstance(source, Mapping):
        raise InputError("cell_network classifies graphs, and fills no gaps. See experiment=mutag.")
    found: Any = model.model if is_imputation_module(model) else model
    imputer = found if isinstance(found, Imputer) else NetworkImputer(found)
    if isinstance(source, Mapping):
        imputer._made_from = dict(source)
    return imputer


def build_metrics(nodes: Mapping[str, Any] | None) -> dict[str, Any]:
    """The metrics of a config, by name."""
    if not (nodes := {name: node for name, node in (nodes or {}).items() if node is not None}):
        return {}
    from torchmetrics import Metric

    metrics = {name: build(node, f"metrics.{name}") for name, node in nodes.items()}
    for name, metric in metrics.items():
        if not isinstance(metric, Metric):
            raise InputError(
                f"metrics.{name} must be of torchmetrics, not {type(metric).__name__}."
            )
    return metrics


def is_imputation_module(source: Any) -> bool:
    """``isinstance(source, ImputationModule)``, without importing Lightning to find out."""
    kind = getattr(
        sys.modules.get("torch_gtsp.training.modules.imputation"), "ImputationModule", ()
    )
    return isinstance(source, kind)
