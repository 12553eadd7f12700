"""What an estimator needs to be one of scikit-learn's."""

from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.utils import TransformerTags

from gpdask.estimators.base import Estimator
from gpdask.frame.labelled import named_columns
from gpdask.inputs.lazy import compute_together
from gpdask.inputs.rows import aligned, load_table, row_labels


class ScikitLearnMixin(Estimator):
    """Scoring, metadata routing, tags and printing. It goes before scikit-learn's own bases."""

    predict: Any
    _not_fitted_error = NotFittedError
    # With metadata routing on, these reach the model without being asked for.
    __metadata_request__fit: ClassVar = {"covariates": True, "noise": True}
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    def _paired_rows(
        self, X: Any, y: Any, weights: Any, covariates: Any
    ) -> tuple[Any, Any, Any, Any]:
        """The arguments of `score`, computed if they are lazy, with their rows paired."""
        X, y, weights, covariates = compute_together(
            {"X": X, "y": y, "sample_weight": weights, "covariates": covariates}
        )
        X, labels = load_table(X, "X"), self._state.data.labels
        in_X = bool(labels.covariates) and set(labels.covariates or ()) <= set(
            named_columns(X) or ()
        )
        if labels.levels and covariates is None and not in_X:
            raise ValueError(
                "the model has covariates, so its score needs covariates= too; scikit-learn "
                "passes them on after sklearn.set_config(enable_metadata_routing=True)"
            )
        rows = row_labels(X)
        y = aligned(load_table(y, "y"), rows, "y")
        return X, y, aligned(weights, rows, "sample_weight"), covariates

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """``R² = 1 - Σ(y - ŷ)² / Σ(y - ȳ)²`` of the predictions at ``X``.

        Parameters
        ----------
        X, y, covariates
            As in `fit`.
        sample_weight : (n,) array_like, optional
        """
        X, y, sample_weight, covariates = self._paired_rows(X, y, sample_weight, covariates)
        return float(
            r2_score(y, self.predict(X, covariates=covariates), sample_weight=sample_weight)
        )

    def set_output(self, *, transform: Any = None) -> Self:
        # A pipeline takes the keyword `transform` for a method, and then insists on this one.
        return self

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        if "_fitted" in vars(self):
            return self._summary()
        return str(BaseEstimator.__repr__(self, N_CHAR_MAX))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.target_tags.multi_output = isinstance(self, RegressorMixin)
        if hasattr(self, "transform"):  # check_estimator too takes the keyword for a method
            tags.transformer_tags = TransformerTags()
        return tags
