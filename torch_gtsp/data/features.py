"""What is known of each edge or node besides its flow: lanes, a capacity, a kind of road."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gtsp._dispatch.records import TensorRecord
from torch_gtsp.errors import InputError, InputTypeError

Column = tuple[Tensor, tuple[str, ...] | None]


@dataclass(frozen=True, eq=False, repr=False)
class Features(TensorRecord, Mapping[str, Tensor | list[str | None]]):
    """Named columns, each of numbers or of categories, with a row for each edge or each node.

    ``Flows`` makes one from a mapping, a DataFrame, an array or a tensor. Indexing by name gives
    a tensor of numbers, or a list of labels with ``None`` in the gaps.

    Attributes:
        names: The name of each column.
        matrix: ``[rows, columns]``, float64, with NaN in the gaps. A category is stored as its
            place in ``categories``.
        categories: For each column, its labels in sorted order, or ``None`` if it holds numbers.

    Examples:
        >>> features = Features.of({"lanes": [2, None, 3], "kind": ["ramp", "road", None]})
        >>> features["lanes"].tolist(), features["kind"], features.categories
        ([2.0, nan, 3.0], ['ramp', 'road', None], (None, ('ramp', 'road')))
    """

    names: tuple[str, ...]
    matrix: Tensor
    categories: tuple[tuple[str, ...] | None, ...]

    @classmethod
    def of(cls, given: Any, rows: int | None = None, name: str = "features") -> Features:
        """Read a mapping of columns, a DataFrame, a Series, or an array ``[rows, columns]``.

        A column is categorical if it holds any text, or has pandas' categorical type. ``None``,
        NaN, infinities and empty text are gaps. An array's columns are named ``"0"``, ``"1"`` ...
        """
        if isinstance(given, Features):
            named = {
                key: (given.matrix[:, at], given.categories[at]) for at, key in enumerate(given)
            }
        else:
            pairs = [(str(key), column) for key, column in _columns(given, name)]
            for key, times in Counter(key for key, _ in pairs).items():
                if times > 1:
                    raise InputError(f"{name} has {times} columns named {key!r}.")
            named = {key: _column(column, f"{name}[{key!r}]") for key, column in pairs}
        if rows is None:
            rows = next((len(column) for column, _ in named.values()), 0)
        matrix = torch.empty(rows, len(named), dtype=torch.float64)
        for at, (key, (column, _)) in enumerate(named.items()):
            if len(column) != rows:
                raise InputError(f"{name} must have {rows} rows, but {key!r} has {len(column)}.")
            matrix[:, at] = column
        return cls(tuple(named), matrix, tuple(labels for _, labels in named.values()))

    @property
    def shape(self) -> torch.Size:
        return self.matrix.shape

    def take(self, rows: Tensor) -> Features:
        """These rows, in this order. Row -1 is all gaps."""
        padded = torch.nn.functional.pad(self.matrix, (0, 0, 0, 1), value=torch.nan)
        return Features(self.names, padded[rows], self.categories)

    def __getitem__(self, name: str) -> Tensor | list[str | None]:
        if name not in self.names:
            raise KeyError(name)
        at = self.names.index(name)
        column, labels = self.matrix[:, at], self.categories[at]
        if labels is None:
            return column
        return [labels[code] if code >= 0 else None for code in _codes(column).tolist()]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Features)
            and (self.names, self.categories) == (other.names, other.categories)
            and torch.equal(*(f.matrix.nan_to_num(torch.inf) for f in (self, other)))
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix.numpy(force=True), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Features({', '.join(self.names)}; {len(self.matrix)} rows)"


def features_of(given: Any, rows: int, name: str) -> Features | None:
    """``given`` as features with this many rows, or ``None`` if it has no column."""
    return None if given is None else Features.of(given, rows, name) or None


def _codes(column: Tensor) -> Tensor:
    return column.nan_to_num(-1).long()


def _columns(given: Any, name: str) -> Iterable[tuple[Any, Any]]:
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        return [(key, column) for key, column in given.items()]
    if hasattr(given, "to_frame"):  # a Series
        return _columns(given.to_frame(), name)
    array = _array(given)
    if array.dtype.names:
        return [(key, array[key]) for key in array.dtype.names]
    if array.ndim not in (1, 2):
        raise InputTypeError(
            f"{name} must be a mapping of columns, a DataFrame or an array [rows, columns], but is "
            f"{type(given).__name__} of shape {list(array.shape)}."
        )
    return enumerate(array.T if array.ndim == 2 else [array])


def _array(given: Any) -> np.ndarray:
    if isinstance(given, Tensor):
        given = given.detach().cpu()
        return np.asarray(given.double() if given.is_floating_point() else given)
    # In a list, NumPy would turn the numbers and gaps beside any text into text.
    return np.asarray(given, dtype=None if hasattr(given, "dtype") else object)


def _column(given: Any, name: str) -> Column:
    array = _array(given)
    if array.ndim != 1 or array.dtype.kind == "c":
        raise InputTypeError(
            f"{name} must hold one real number or label a row, but is {array.dtype} of shape "
            f"{list(array.shape)}."
        )
    declared = str(getattr(given, "dtype", "")) == "category"
    if array.dtype.kind in "mM":  # dates and durations count in seconds
        start = np.zeros((), array.dtype)
        array = (array - start) / np.timedelta64(1, "s")
    if declared or array.dtype.kind not in "biuf":
        import pandas as pd

        cells = [None if pd.isna(cell) is True or cell == "" else cell for cell in array.tolist()]
        if declared or not all(isinstance(c, Real | Decimal | np.bool_ | None) for c in cells):
            texts = [None if cell is None else _label(cell) for cell in cells]
            labels = tuple(sorted({text for text in texts if text is not None}))
            code = {label: float(at) for at, label in enumerate(labels)}
            codes = [torch.nan if text is None else code[text] for text in texts]
            return torch.tensor(codes, dtype=torch.float64), labels
        array = np.array(cells, dtype=np.float64)
    numbers = torch.from_numpy(array.astype(np.float64))
    return numbers.where(numbers.isfinite(), torch.nan), None


def _label(cell: Any) -> str:
    """Pandas turns whole numbers into floats beside a gap, which must not rename a category."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
