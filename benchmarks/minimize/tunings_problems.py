"""Hyperparameters of real models, on data that ships with scikit-learn.

Each loss is measured on rows that the model was not fitted to, and is the same at every call.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.minimize.mixed_solvers import MixedProblem, Variable, mixed_problem

# By name, a variable or the list of its choices.
_Space = dict[str, Variable | list[Any]]


def _problem(loss: Callable[..., float], space: _Space) -> MixedProblem:
    def decoded(each: Variable | list[Any], value: float) -> Any:
        if isinstance(each, list):
            return each[round(value)]
        return round(value) if each.kind == "integer" else value

    def fun(x: np.ndarray) -> float:
        pairs = zip(space.items(), x.tolist(), strict=True)
        return loss(**{name: decoded(each, value) for (name, each), value in pairs})

    def variable(each: Variable | list[Any]) -> Variable:
        return Variable("choice", 0, len(each) - 1) if isinstance(each, list) else each

    return mixed_problem(fun, [variable(each) for each in space.values()])


def _split(name: str, train_size: int) -> list[np.ndarray]:
    from sklearn import datasets, model_selection

    rows, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    return model_selection.train_test_split(rows, targets, train_size=train_size, random_state=0)


def _boosting(data: str, objective: str, max_trees: int) -> MixedProblem:
    import lightgbm

    rows, held_rows, targets, held_targets = _split(data, 300)
    fixed = {"objective": objective, "num_threads": 1, "verbose": -1, "force_col_wise": True}
    fixed |= {"max_bin": 63, "feature_pre_filter": False, "seed": 0}
    training = lightgbm.Dataset(rows, targets, params=fixed)

    def loss(trees: int, **params: Any) -> float:
        predicted = lightgbm.train(fixed | params, training, trees).predict(
            held_rows, num_threads=1
        )
        if objective == "binary":
            return -float(np.mean(np.log(np.abs(1 - held_targets - predicted))))
        return np.mean((predicted - held_targets) ** 2) ** 0.5

    space: _Space = {
        "trees": Variable("integer", 5, max_trees),
        "learning_rate": Variable("real", 0.005, 1, log=True),
        "num_leaves": Variable("integer", 2, 32),
        "min_data_in_leaf": Variable("integer", 2, 60),
        "feature_fraction": Variable("real", 0.1, 1),
        "lambda_l2": Variable("real", 1e-3, 100, log=True),
        "extra_trees": [False, True],
    }
    return _problem(loss, space)


def _svm_on_digits() -> MixedProblem:
    """The error rate of a scaler, principal components and a support vector machine."""
    from sklearn import decomposition, pipeline, preprocessing, svm

    rows, held_rows, labels, held_labels = _split("digits", 250)

    def loss(scaler: str, components: int, **params: Any) -> float:
        reduction = decomposition.PCA(components, svd_solver="full")
        machine = svm.SVC(coef0=1, max_iter=10_000, **params)
        model = pipeline.make_pipeline(getattr(preprocessing, scaler)(), reduction, machine)
        return np.mean(model.fit(rows, labels).predict(held_rows) != held_labels)

    space: _Space = {
        "scaler": ["StandardScaler", "MinMaxScaler", "Normalizer"],
        "components": Variable("integer", 2, 60),
        "kernel": ["rbf", "poly", "sigmoid"],
        "C": Variable("real", 1e-2, 1e3, log=True),
        "gamma": Variable("real", 1e-4, 10, log=True),
    }
    return _problem(loss, space)


def _kernel_ridge_on_wine() -> MixedProblem:
    """The squared error of predicted class indicators, from the most telling features."""
    from sklearn import feature_selection, kernel_ridge

    rows, held_rows, labels, held_labels = _split("wine", 60)
    order = np.argsort(-feature_selection.f_classif(rows, labels)[0])
    rows, held_rows = (((x - rows.mean(0)) / rows.std(0))[:, order] for x in (rows, held_rows))

    def loss(features: int, **params: Any) -> float:
        model = kernel_ridge.KernelRidge(**params).fit(rows[:, :features], np.eye(3)[labels])
        return np.mean((model.predict(held_rows[:, :features]) - np.eye(3)[held_labels]) ** 2)

    space: _Space = {
        "features": Variable("integer", 1, 13),
        "kernel": ["poly", "sigmoid", "rbf", "laplacian"],
        "degree": Variable("integer", 1, 5),
        "alpha": Variable("real", 1e-5, 100, log=True),
        "gamma": Variable("real", 1e-4, 10, log=True),
    }
    return _problem(loss, space)


TUNINGS: dict[str, dict[str, Callable[[], MixedProblem]]] = {
    "development": {
        "lightgbm_diabetes": functools.partial(_boosting, "diabetes", "regression", 80),
        "kernel_ridge_wine": _kernel_ridge_on_wine,
    },
    "test": {
        "lightgbm_cancer": functools.partial(_boosting, "breast_cancer", "binary", 150),
        "svm_digits": _svm_on_digits,
    },
}
