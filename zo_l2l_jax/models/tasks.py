"""What a model says that it was trained for. Only one class an input gives a decision to change."""

import json
import sys
from typing import Any

from zo_l2l_jax.core.errors import InputError

REGRESSION, MULTI_LABEL = "regression", "multi-label"
_REMEDIES = {
    REGRESSION: "Give a classifier, or a function that turns the regressor's prediction into a "
    "label. If its number is a probability or a logit, say so with single_score=.",
    MULTI_LABEL: "Give a function that returns one of its labels or outputs, or the score of one.",
}
_HUB_TASKS = {"regression": REGRESSION, "multi_label_classification": MULTI_LABEL}
# A booster with any other objective predicts a quantity or a rank.
_LIGHTGBM_CLASSIFIERS = ("binary", "multiclass", "cross_entropy", "custom")
_XGBOOST_CLASSIFIERS = ("binary:", "multi:", "reg:logistic")


def refusal(task: str, evidence: str = "is declared so") -> InputError:
    return InputError(
        f"This is a {task} model (it {evidence}), so it has no one class that an attack could "
        f"change. {_REMEDIES[task]}"
    )


def declared_task(model: Any) -> str | None:
    """`REGRESSION` or `MULTI_LABEL`, or None for a classifier and a model that does not say."""
    if _is_instance(model, "lightgbm", "Booster"):
        objective = model.dump_model(num_iteration=1).get("objective", "custom")
        return None if objective.startswith(_LIGHTGBM_CLASSIFIERS) else REGRESSION
    if _is_instance(model, "xgboost", "Booster"):
        learner = json.loads(model.save_config())["learner"]
        if not learner["objective"]["name"].startswith(_XGBOOST_CLASSIFIERS):
            return REGRESSION
        return MULTI_LABEL if int(learner["learner_model_param"].get("num_target", 1)) > 1 else None
    if _is_instance(model, "sklearn.base", "BaseEstimator"):
        if sys.modules["sklearn.base"].is_regressor(model):
            return REGRESSION
    elif getattr(model, "_estimator_type", None) == "regressor":
        return REGRESSION
    classes = getattr(model, "classes_", None)
    if isinstance(classes, list) and any(hasattr(each, "tolist") and each.ndim for each in classes):
        return MULTI_LABEL  # It has a list of classes for each of several outputs.
    return _HUB_TASKS.get(str(getattr(getattr(model, "config", None), "problem_type", None)))


def _is_instance(model: Any, module: str, name: str) -> bool:
    """A user who holds such a model has imported its library already."""
    return isinstance(model, getattr(sys.modules.get(module), name, ()))
