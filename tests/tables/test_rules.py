"""Attacks under rules. The tables all have one width, so that they share compiled searches."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sklearn import tree

import zo_l2l_jax as zo
from tests.attacks.models import Recorder
from tests.tables import payments
from tests.tables.payments import CHANNELS, PAYMENTS, RULES

pytestmark = pytest.mark.filterwarnings("ignore:The attack failed")
EXAMPLES = {"bounds": PAYMENTS, "starts": PAYMENTS}


def random_rules(rng):
    steps = {"amount": [0.01, 0.15], "balance": [None, 0.25], "age": [None, 2], "visits": [None, 5]}
    rules = {name: {"step": rng.choice(each)} for name, each in steps.items()}
    rules["channel"] = {"one_hot": CHANNELS}
    for rule in rules.values():
        rule |= {"direction": rng.choice([None, "up", "down"]), "cost": rng.choice([0.3, 1, 7])}
    return rules | {"ratio": RULES["ratio"]}


@pytest.mark.parametrize(
    ("predict", "options"),
    [
        (payments.is_fraud, {}),
        # One number an answer brings the probes that find out what it means.
        (payments.logit, {"feedback": "scores"}),
        (payments.scores, {"feedback": "scores", "norm": "linf", "epsilon": 0.4}),
        (payments.scores, {"optimizer": zo.zo_adam(0.1), "norm": "l2", "epsilon": 0.8}),
    ],
    ids=["labels", "scores", "scores within a radius", "a minimizer within a radius"],
)
def test_every_query_and_the_result_obey_random_rules(predict, options):
    successes = 0
    for seed in range(3):
        rules, rows = random_rules(np.random.default_rng(seed)), PAYMENTS[2 * seed : 2 * seed + 2]
        model = Recorder(predict)
        result = zo.attack(model, rows, rules=rules, max_queries=70, **EXAMPLES, **options)
        asked, found = pd.concat(model.batches), result.success
        assert len(asked) == result.queries.sum() + result.idle_rows
        payments.assert_obeys(pd.concat([asked, result.images]), rules)

        sizes = payments.distortions(result.images, rows, rules, result.norm)
        np.testing.assert_allclose(np.where(found, result.distortion, 0), sizes, atol=1e-5)
        assert sizes.max() <= options.get("epsilon", np.inf) + 1e-5
        assert np.array_equal(payments.logit(result.images) * payments.logit(rows) < 0, found)
        replayed = rows.copy()
        for row, column, old, new in result.changes.itertuples(index=False):
            assert replayed.at[row, column] == old != new
            replayed.at[row, column] = new
        assert replayed.equals(result.images)
        successes += found.sum()
    assert successes >= 2


def test_the_retreats_from_a_random_models_boundary_obey_too():
    rng = np.random.default_rng(0)
    model = Recorder(lambda rows: payments.logit(rows) + rng.normal(0, 0.3, len(rows)) > 0)
    with pytest.warns(UserWarning, match="model is random"):
        zo.attack(model, PAYMENTS[:3], rules=RULES, max_queries=120, **EXAMPLES)
    payments.assert_obeys(pd.concat(model.batches), RULES)


def test_a_fraud_tree_is_fooled_by_its_nearest_valid_rows():
    model = tree.DecisionTreeClassifier(max_depth=5, random_state=0)
    model, rows = model.fit(PAYMENTS, payments.is_fraud(PAYMENTS)), PAYMENTS[:6]
    result = zo.attack(model, rows, rules=RULES, max_queries=150, **EXAMPLES)
    payments.assert_obeys(result.images, RULES)
    least = payments.least_distortions(model.predict, rows, "l2")
    np.testing.assert_allclose(result.distortion, least, rtol=1e-4)


def test_steps_do_not_hide_the_rows_within_a_radius():
    """At this radius, the nearest step of each column lies outside it."""
    rows, options = PAYMENTS[:12], {"feedback": "scores", "norm": "linf", "epsilon": 0.195}
    result = zo.attack(payments.scores, rows, rules=RULES, max_queries=70, **EXAMPLES, **options)
    least = payments.least_distortions(payments.is_fraud, rows, "linf")
    assert np.array_equal(result.success, least <= 0.195) and 2 < result.success.sum() < 12


@pytest.mark.parametrize(("feedback", "norm", "limit"), [("labels", 2, 1.25), ("scores", 1, 1.1)])
def test_a_linear_model_comes_near_its_exact_optimum(feedback, norm, limit):
    rng = np.random.default_rng(0)
    rows, weights = pd.DataFrame(rng.uniform(0.3, 0.7, (4, 8))), rng.normal(size=8)
    directions, costs = ["up", "down", None, "up"] * 2, np.array([1, 5, 1, 0.5, 10, 1, 2, 1])
    rules = {i: {"direction": directions[i], "cost": costs[i]} for i in range(8)}

    def model(frame):
        logits = (frame.to_numpy() - 0.5) @ weights
        return logits > 0 if feedback == "labels" else logits

    def least(row):
        """Each column moves the way that helps, as far as its room and its direction allow."""
        logit = (row - 0.5) @ weights
        rises = weights * logit < 0
        room = np.where(rises, 1 - row, row) * (np.where(rises, "down", "up") != directions)
        crosses = {"type": "eq", "fun": lambda size: size @ abs(weights) - abs(logit)}
        found = optimize.minimize(
            lambda size: np.sum((costs * size) ** norm),
            room / 2,
            bounds=optimize.Bounds(0, room),
            constraints=crosses,
            tol=1e-12,
        )
        return found.fun ** (1 / norm)

    starts = pd.DataFrame(rng.random((30, 8)))
    options = {"bounds": (0, 1), "starts": starts, "feedback": feedback, "max_queries": 300}
    ratios = zo.attack(model, rows, rules=rules, **options).distortion / [*map(least, rows.values)]
    assert ratios.min() > 0.999 and np.median(ratios) < limit
