"""The imputer as a scikit-learn transformer. It needs scikit-learn, which is optional."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from torch_gtsp.errors import InputError, InputTypeError
from torch_gtsp.inference.filling import Filler, Filling, UntrainedModel, read_for_filling
from torch_gtsp.inference.seeding import seeded
from torch_gtsp.inference.stored import StoredModel
from torch_gtsp.training.settings import Settings

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torch_gtsp.sklearn needs `pip install scikit-learn`.") from error

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["FlowImputer"]


class FlowImputer(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Learns from one wide DataFrame, and fills the gaps of that one and of later ones.

    A column is an edge, such as ``"A->B"``, and a row is a time step. The times are in the index
    or in a column. The result has the same index and columns.

    Args:
        **settings: Those of ``impute``. In a grid search, ``model__rank`` stands for
            ``model.rank``.

    Attributes:
        notes_: What was assumed and learned in fitting.
        feature_names_in_: The columns that it was fitted on.

    Examples:
        >>> import pandas as pd
        >>> imputer = FlowImputer(model="edge_mean").fit(pd.DataFrame({"A->B": [1.0, 3.0]}))
        >>> imputer.transform(pd.DataFrame({"A->B": [2.0, None, 2.0]}))["A->B"].tolist()
        [2.0, 2.0, 2.0]
    """

    def __init__(self, **settings: Any) -> None:
        self.settings = settings

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self.settings)

    def set_params(self, **settings: Any) -> Self:
        self.settings = {**self.settings, **settings}
        return self

    def fit(self, X: pd.DataFrame, y: Any = None) -> Self:
        """Train the model on the readings of ``X``."""
        self._fit(X)
        return self

    def fit_transform(self, X: pd.DataFrame, y: Any = None) -> pd.DataFrame:
        """Train the model on ``X``, and fill it as ``impute`` does."""
        return self._fit(X).table.frame

    def transform(self, X: pd.DataFrame) -> pd.DataFrame:
        """Fill ``X`` with the trained model. Its edges are matched by name."""
        check_is_fitted(self)
        settings, is_ours = self._settings(), self.checkpoint_["arguments"] is not None
        model = None if is_ours else settings.model_source().model
        return _fill(X, StoredModel(self.checkpoint_, model), settings, [], False).table.frame

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray[Any, Any]:
        """The columns that it was fitted on."""
        check_is_fitted(self)
        return self.feature_names_in_

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"FlowImputer({', '.join(f'{key}={x!r}' for key, x in self.settings.items())})"

    def _fit(self, X: pd.DataFrame) -> Filling:
        settings, notes = self._settings(), list[str]()
        filling = _fill(X, settings.model_source(), settings, notes, True)
        self.checkpoint_, self.notes_ = filling.trained._content(), notes
        self.feature_names_in_, self.n_features_in_ = np.array(X.columns, object), X.shape[1]
        return filling

    def _settings(self) -> Settings:
        """With a copy of a module, since fitting must leave the parameters as they were set."""
        given = {key.replace("__", "."): x for key, x in copy.deepcopy(self.settings).items()}
        if adding := sorted({"horizon", "every", "std", "totals", "period"} & given.keys()):
            raise InputError(f"A transformer gives its own rows back. For {adding[0]}, use impute.")
        return Settings.of_keywords(given)


def _fill(
    X: Any, source: UntrainedModel | StoredModel, settings: Settings, notes: list[str], keep: bool
) -> Filling:
    if not hasattr(X, "columns"):
        raise InputTypeError(
            f"FlowImputer finds the edges in a DataFrame's columns, but got {type(X).__name__}. In "
            "a Pipeline, put it first, or call set_output(transform='pandas')."
        )
    with seeded(0):
        table, said = read_for_filling(X, None, settings.reading)
        notes += said
        return Filler(source, settings.options, notes.append).fill(table, keep=keep)
