"""Regression and multi-label models are refused, from any source."""

import numpy as np
import pytest
from sklearn import ensemble, linear_model, multiclass, neural_network, pipeline, tree

import zo_l2l_jax as zo
from tests.models.hub_models import PHOTO, edit_json, save_transformers_model
from zo_l2l_jax.models.model import Model

ROWS = np.random.default_rng(0).random((60, 3), np.float32)
PRICES, TAGS = 100 * ROWS[:, 0], (ROWS[:, :2] > 0.5).astype(int)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def assert_refused(model, task, inputs=ROWS[:4]):
    with pytest.raises(zo.InputError, match=task):
        zo.attack(model, inputs, max_queries=50)


def exported(model, path):
    pytest.importorskip("onnxruntime")
    options = {"zipmap": False} if hasattr(model, "classes_") else None
    graph = pytest.importorskip("skl2onnx").to_onnx(model, ROWS[:1], options=options)
    path.write_bytes(graph.SerializeToString())
    return path


@pytest.mark.parametrize(
    ("model", "answers", "task"),
    [
        (pipeline.make_pipeline(linear_model.Ridge()), PRICES, "regression"),
        (linear_model.Ridge(), 9 * ROWS, "regression"),
        (ensemble.RandomForestRegressor(2), PRICES, "regression"),
        (neural_network.MLPRegressor(max_iter=2), PRICES, "regression"),
        (tree.DecisionTreeClassifier(), TAGS, "multi-label"),
        (neural_network.MLPClassifier(max_iter=2), TAGS, "multi-label"),
        (multiclass.OneVsRestClassifier(linear_model.LogisticRegression()), TAGS, "multi-label"),
    ],
)
def test_scikit_learn_and_its_onnx_files(model, answers, task, tmp_path):
    assert_refused(model.fit(ROWS, answers), task)
    assert_refused(model.predict_proba if task == "multi-label" else model.predict, task)
    assert_refused(exported(model, tmp_path / "m.onnx"), task)


def test_a_lightgbm_booster_is_known_by_its_objective():
    lightgbm = pytest.importorskip("lightgbm")

    def train(objective):
        options = {"objective": objective, "verbose": -1, "num_threads": 1}
        booster = lightgbm.train(options, lightgbm.Dataset(ROWS, TAGS[:, 0]), 2)
        return lightgbm.Booster(model_str=booster.model_to_string())

    assert_refused(train("regression"), "regression")
    assert_refused(train("poisson").predict, "regression")
    for booster in (train("binary"), train("regression")):
        told = Model(booster, ROWS, single_score="probability")
        np.testing.assert_allclose(told(ROWS)[:, 1], booster.predict(ROWS), rtol=1e-6)
    assert Model(train("binary"), ROWS).adapter.task is None


def test_an_xgboost_booster_is_known_by_its_objective():
    xgboost = pytest.importorskip("xgboost")

    def train(objective, answers):
        return xgboost.train({"objective": objective}, xgboost.DMatrix(ROWS, answers), 2)

    assert_refused(train("reg:squarederror", PRICES), "regression")
    assert_refused(train("binary:logistic", TAGS), "multi-label")
    assert Model(train("binary:logistic", TAGS[:, 0]), ROWS).adapter.task is None


@pytest.mark.parametrize(
    ("problem", "task"),
    [("regression", "regression"), ("multi_label_classification", "multi-label")],
)
def test_a_hub_model_is_known_by_its_config(tmp_path, problem, task):
    network, _ = save_transformers_model(tmp_path)
    edit_json(tmp_path / "config.json", problem_type=problem)
    assert_refused(f"hf:{tmp_path}", task, PHOTO[None])
    network.config.problem_type = problem
    assert_refused(network, task, PHOTO[None])


def test_a_function_is_known_by_its_answers():
    assert_refused(lambda x: {"labels": x > 0.5, "logits": x - 0.5}, "multi-label")
    model = Model(lambda x: x[:, 0], ROWS)
    model.reader.read_single_score_as("label", model(np.float32([[7, 0, 0]]))[0])
    with pytest.raises(zo.InputError, match="regression"):
        model(ROWS)
