"""A fitted classifier of scikit-learn, XGBoost or LightGBM as a model under attack."""

import sys
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter


def is_estimator(model: Any) -> bool:
    return not callable(model) and callable(getattr(model, "predict", None))


class Estimator(Adapter):
    """Answers by `predict`. That is the model's decision, which its scores may contradict."""

    can_compile = takes_tensors = False
    takes_tables = True

    def __init__(self, estimator: Any, output: str | int | None = None) -> None:
        super().__init__(estimator.predict, output)
        self._estimator, self._scores = estimator, None
        self.classes = np.asarray(getattr(estimator, "classes_", ())).tolist()
        base = sys.modules.get("sklearn.base")
        if base and isinstance(estimator, base.BaseEstimator) and base.is_regressor(estimator):
            raise InputError(
                f"{type(estimator).__name__} is a regressor. Give a classifier, or a function that "
                "turns its prediction into a label."
            )

    def prefer(self, feedback: str) -> None:
        methods = (
            getattr(self._estimator, m, None) for m in ("predict_proba", "decision_function")
        )
        self._scores = next(filter(None, methods), None) if feedback == "scores" else None

    def __call__(self, batch: Any, num_rows: int | None = None) -> Any:
        xgboost = sys.modules.get("xgboost")
        if xgboost and isinstance(self._estimator, xgboost.Booster):
            batch = xgboost.DMatrix(batch, enable_categorical=True)
        if not self.classes:
            return self.function(batch)
        if self._scores is None:
            return [{"label": label} for label in np.ravel(self.function(batch)).tolist()]
        scores = self._scores(batch)
        scores = np.stack([-scores, scores], axis=1) / 2 if scores.ndim == 1 else scores
        return [
            [
                {"label": label, "score": score}
                for label, score in zip(self.classes, row, strict=True)
            ]
            for row in scores.tolist()
        ]
