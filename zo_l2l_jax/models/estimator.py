"""A fitted classifier of scikit-learn, XGBoost or LightGBM as a model under attack."""

import itertools
import sys
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.outputs import Decided

_SCORE_METHODS = ("predict_proba", "decision_function", "predict_log_proba")


def is_estimator(model: Any) -> bool:
    return not callable(model) and callable(getattr(model, "predict", None))


def is_score_method(model: Any) -> bool:
    owner = getattr(model, "__self__", None)
    is_classifiers = is_estimator(owner) and hasattr(owner, "classes_")
    return is_classifiers and getattr(model, "__name__", None) in _SCORE_METHODS


class Estimator(Adapter):
    """Decides by `predict`. Its scores may contradict that, as they do under a tuned threshold."""

    can_compile = takes_tensors = False
    takes_tables = True

    def __init__(self, estimator: Any, output: str | int | None = None) -> None:
        super().__init__(estimator.predict, output)
        self._estimator, self._scores = estimator, None
        self.classes = [] if self.task else np.asarray(getattr(estimator, "classes_", ())).tolist()

    def prefer(self, feedback: str) -> None:
        methods = (getattr(self._estimator, name, None) for name in _SCORE_METHODS)
        self._scores = next(filter(None, methods), None) if feedback == "scores" else None

    def __call__(self, batch: Any, num_rows: int | None = None) -> Any:
        xgboost = sys.modules.get("xgboost")
        if xgboost and isinstance(self._estimator, xgboost.Booster):
            batch = xgboost.DMatrix(batch, enable_categorical=True)
        if not self.classes:
            return self.function(batch)
        if self._scores is None:
            return Decided(None, self.function(batch))
        rankings = [
            [{"label": name, "score": score} for name, score in zip(self.classes, row, strict=True)]
            for row in _one_for_each_class(self._scores(batch), len(self.classes)).tolist()
        ]
        return Decided(rankings, self.function(batch))


class ScoreMethod(Adapter):
    """A method such as `estimator.predict_proba`. Classes are positions, and `predict` decides."""

    can_compile = False

    def __init__(self, method: Any, output: str | int | None = None) -> None:
        super().__init__(method, output)
        self._estimator = method.__self__
        self.classes = range(len(self._estimator.classes_))

    def __call__(self, batch: Any, num_rows: int | None = None) -> Any:
        positions = {name: i for i, name in enumerate(self._estimator.classes_)}
        decisions = [positions[name] for name in np.ravel(self._estimator.predict(batch))]
        return Decided(_one_for_each_class(self.function(batch), len(positions)), decisions)


def _one_for_each_class(scores: Any, num_classes: int) -> np.ndarray:
    scores = np.asarray(scores)
    if scores.ndim == 1:
        return np.stack([-scores, scores], axis=1) / 2
    if scores.shape[1] == num_classes:
        return scores
    if scores.shape[1] != num_classes * (num_classes - 1) // 2:
        raise InputError(
            f"The estimator has {num_classes} classes, but {scores.shape[1]} scores. Give the "
            "estimator itself, with feedback='labels'."
        )
    # One against one: each pair's score counts for its first class, and against its second.
    pairs = itertools.combinations(np.eye(num_classes), 2)
    return scores @ np.array([first - second for first, second in pairs])
