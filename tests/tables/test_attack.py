"""Attacks on DataFrames."""

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets, linear_model, pipeline, preprocessing, tree

import zo_l2l_jax as zo
from examples import attack_table
from tests.attacks.models import Recorder
from tests.tables.people import PEOPLE, decide

WINE, KINDS = datasets.load_wine(return_X_y=True, as_frame=True)


def test_every_query_is_a_valid_frame_and_the_changes_are_the_least():
    result = zo.attack(model := Recorder(decide), PEOPLE, fixed=["job"], max_queries=300)
    asked = pd.concat(model.batches)
    own = PEOPLE.loc[asked.index]
    assert all(batch.dtypes.equals(PEOPLE.dtypes) for batch in [*model.batches, result.images])
    assert result.queries.sum() == len(asked) and asked.isna().equals(own.isna())
    assert asked[["job", "since"]].equals(own[["job", "since"]])
    assert set(asked["children"].dropna()) == {0, 1, 2, 3, 4} and asked["age"].between(25, 60).all()

    # v needs age and income; w also another city; x has no income, so only Rome helps.
    least = [np.hypot(5 / 35, 29.5 / 80), np.hypot(1, 50.5 / 80), 1, 1.75 / 80, 20 / 80]
    np.testing.assert_allclose(result.distortion, least, rtol=0.02)
    assert np.all(decide(result.images) != decide(PEOPLE)) and result.feedback == "labels"
    cells = result.changes.set_index(["row", "column"])
    assert list(cells.loc["v", "age"]) == [25, 30] and list(cells.loc["x", "city"]) == [
        "Lima",
        "Rome",
    ]
    assert len(cells) == 7


def test_a_pipeline_comes_near_its_hyperplane():
    names = np.where(KINDS == 0, "first", "other")
    steps = preprocessing.MinMaxScaler(), linear_model.LogisticRegression()
    model, rows = pipeline.make_pipeline(*steps).fit(WINE, names), WINE.iloc[[20, 40, 65, 73]]
    result = zo.attack(model, rows, model.predict(rows), bounds=WINE, max_queries=300)
    ratios = (
        result.distortion * np.linalg.norm(model[-1].coef_) / abs(model.decision_function(rows))
    )
    assert ratios.min() > 0.999 and np.median(ratios) < 1.2
    np.testing.assert_array_equal(result.predictions, model.predict(result.images))


@pytest.mark.parametrize("library", ["sklearn", "xgboost", "lightgbm"])
def test_trees_are_fooled(library):
    module = pytest.importorskip(library)
    model = {
        "sklearn": lambda: tree.DecisionTreeClassifier(random_state=0),
        "xgboost": lambda: module.XGBClassifier(n_estimators=5, n_jobs=1),
        "lightgbm": lambda: module.LGBMClassifier(n_estimators=5, n_jobs=1, verbose=-1),
    }[library]().fit(WINE, KINDS)
    rows = WINE.iloc[[20, 40, 65, 150]]
    result = zo.attack(model, rows, bounds=WINE, max_queries=80)
    assert np.all(model.predict(result.images) != model.predict(rows))


def test_the_example_leaves_its_fixed_column(capsys):
    result = attack_table.main(max_queries=80)
    assert result.success.all() and "alcohol" not in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:.*multi-label")  # The cells serve as scores.
def test_a_frame_that_release_0_1_took_for_an_array_still_is_one():
    frame = pd.DataFrame({"a": [0.2, 0.3], "b": [0.6, 0.1]})

    def scores(x):
        return np.stack([0.5 - x[:, 0], x[:, 0] - 0.5], axis=1)

    options = {"optimizer": zo.zo_adam(0.05), "max_queries": 400}
    result, plain = (zo.attack(scores, rows, **options) for rows in (frame, frame.to_numpy()))
    assert isinstance(result.images, np.ndarray) and result.success.all()
    np.testing.assert_array_equal(result.images, plain.images)
    np.testing.assert_array_equal(result.queries, plain.queries)
    for predict, decision in (
        (lambda t: t[["a", "b"]].to_numpy(), "b > a"),
        (lambda x: x[:, 0] > 0.25, "a > 0.25"),
    ):
        found = zo.attack(predict, frame, max_queries=40).images
        assert found.columns.equals(frame.columns)
        assert (found.eval(decision) != frame.eval(decision)).all()


def test_only_the_listed_codes_are_queried_also_beside_a_sparse_column():
    rows = pd.DataFrame({"income": pd.arrays.SparseArray([20.5, 66.0]), "branch": [10, 20]})
    model = Recorder(lambda t: ((t["income"] > 90) | (t["branch"] == 70)).to_numpy(int))
    result = zo.attack(model, rows, bounds={"branch": [10, 20, 70]}, max_queries=40)
    assert result.success.all() and result.images.dtypes.equals(rows.dtypes)
    assert {code for batch in model.batches for code in batch["branch"]} == {10, 20, 70}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["agee"]}, "nearest are 'age'"),
        ({"bounds": {"age": (30, 90)}}, "'age' has values from 25"),
        ({"bounds": 3}, "For a table, bounds"),
        ({"images": PEOPLE[["age", "income"]][:1]}, "No column can change"),
        ({"images": PEOPLE.drop(columns="city")}, "columns that it was fitted on"),
        ({"starts": PEOPLE[["age"]]}, "table's columns"),
        ({"predict": tree.DecisionTreeRegressor()}, "regressor"),
    ],
)
def test_bad_input_names_the_remedy(options, message):
    with pytest.raises(zo.InputError, match=message):
        zo.attack(**{"predict": decide, "images": PEOPLE, **options})
