"""A scikit-learn transformer over Separator."""

import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from suresep._engine.checks import Doubles
from suresep._separator import Separator
from suresep._support.errors import InputError
from suresep._support.extras import require

require("sklearn", "sklearn", "suresep.sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SeparatorTransformer"]

_REAL_OR_MISSING = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


class SeparatorTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learns an unmixing from rows in time order, and applies it as a fixed linear map.

    `fit` and `partial_fit` adapt. `transform` does not, so it treats each row alone.

    Args:
        n_sources, model, backend: As for `suresep.Separator`.

    Attributes:
        components_: The (sources, channels) unmixing matrix.
        mixing_: The (channels, sources) matrix that undoes it.
        mean_: Each channel's mean over the samples seen.
        separator_: The `suresep.Separator` that is being fitted.
    """

    def __init__(
        self,
        n_sources: int | None = None,
        *,
        model: str | os.PathLike[str] = "default",
        backend: str = "onnx",
    ) -> None:
        self.n_sources = n_sources
        self.model = model
        self.backend = backend

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Start afresh, and adapt over `X` of shape (samples, channels) once."""
        return self._adapt(X, fresh=True)

    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Adapt over the next rows of the stream."""
        return self._adapt(X, fresh=not hasattr(self, "separator_"))

    def transform(self, X: ArrayLike) -> Doubles:
        """The sources of `X`. A row is NaN where a channel that is in use is missing."""
        check_is_fitted(self)
        x = validate_data(self, X, reset=False, **_REAL_OR_MISSING)
        return np.where(self.components_.any(0), x - self.mean_, 0) @ self.components_.T

    def inverse_transform(self, X: ArrayLike) -> Doubles:
        """The channels that these sources make. Zero a column first to remove its source."""
        check_is_fitted(self)
        sources = check_array(X, **_REAL_OR_MISSING)
        if sources.shape[1] != self._n_features_out:
            raise InputError(
                f"X must have a column for each of the {self._n_features_out} sources, "
                f"not {sources.shape[1]}. To remove a source, set its column to zero."
            )
        return sources @ self.mixing_.T + self.mean_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _adapt(self, X: ArrayLike, *, fresh: bool) -> Self:
        x = validate_data(self, X, reset=fresh, ensure_min_features=1 + fresh, **_REAL_OR_MISSING)
        if fresh:
            self.separator_ = Separator(
                x.shape[1], self.n_sources, model=self.model, backend=self.backend
            )
            self._sums, self._counts = np.zeros((2, x.shape[1]))
        self.separator_.process(x)
        self._sums = self._sums + np.nansum(x, axis=0)
        self._counts = self._counts + np.isfinite(x).sum(0)
        self.mean_ = self._sums / np.maximum(self._counts, 1)
        self.components_, mixing = self.separator_.unmixing, self.separator_.mixing
        # A stream's mixing is a running estimate, so correct it to an exact inverse.
        self.mixing_ = mixing @ np.linalg.pinv(self.components_ @ mixing, rcond=1e-6)
        self._n_features_out = len(self.components_)
        return self
