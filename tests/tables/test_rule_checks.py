"""Rules on awkward columns and rows, and rules that make no sense. Nothing here is searched."""

import jax
import numpy as np
import pandas as pd
import pytest

import zo_l2l_jax as zo
from tests.tables.payments import CHANNELS, PAYMENTS, RULES, ratio
from zo_l2l_jax.inputs.tables.table import Table

_restrict = jax.jit(lambda domain, points, clean: domain.restrict(points, clean))


def reachable(frame, rules, bounds=None, fixed=None):
    """What random points become, around the first row."""
    table = Table(frame, bounds, fixed, None, rules)
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (200, table.codes.shape[1]))
    rows = table.decode(np.asarray(_restrict(table.domain, points, table.codes[0])))
    assert rows.dtypes.equals(frame.dtypes)
    return rows


GRADES = pd.Categorical(["mid", "top", "low"], ["low", "mid", "top"], ordered=True)


@pytest.mark.parametrize(
    ("cells", "rule", "expected"),
    [
        ([0.1, 0.0, 0.45], {"step": 0.1}, [0.0, 0.1, 0.2, 0.3, 0.4]),
        ([0.125, 0.1, 0.14], {"step": 0.01}, [0.105, 0.115, 0.125, 0.135]),
        (np.float32([0.3, 0.1, 0.7]), {"step": 0.2}, np.float32([0.1, 0.3, 0.5, 0.7])),
        ([1.0, 2.0], {"step": 0.5}, [1, 1.5, 2]),
        (pd.array([12, None, 0, 20], "Int8"), {"step": 5, "direction": "down"}, [2, 7, 12]),
        ([2**62, 2**62 + 5], {"step": 2}, [2**62, 2**62 + 2, 2**62 + 4]),
        ([True, False], {"direction": "up"}, [True]),
        (GRADES, {"direction": "up"}, ["mid", "top"]),
        (GRADES, {"direction": "down"}, ["low", "mid"]),
    ],
)
def test_the_values_that_a_cell_can_reach(cells, rule, expected):
    assert set(reachable(pd.DataFrame({"c": cells}), {"c": rule})["c"]) == set(expected)


def test_cents_stay_cents_in_a_range_of_millions():
    frame = pd.DataFrame({"c": [1234567.89, 0.01, 9e6]})
    cells = reachable(frame, {"c": {"step": 0.01, "direction": "up"}})["c"]
    assert cells.between(1234567.89, 9e6).all() and cells.nunique() > 50
    assert all(float(f"{cell:.2f}") == cell for cell in cells)


def test_a_group_may_lack_its_first_column_or_a_cell_or_be_fixed():
    frame = pd.DataFrame({"a": [True, False], "b": [0.0, np.nan], "x": [0, 1]})
    rules = {"g": {"one_hot": frame.columns[:2], "drop_first": True}}

    def pairs(frame, **options):
        return set(reachable(frame, rules, **options).fillna(-1).set_index(["a", "b"]).index)

    assert pairs(frame) == {(False, 0), (True, 0), (False, 1)}
    assert pairs(frame[::-1]) == {(False, -1)}
    assert pairs(frame, fixed="g") == pairs(frame, fixed=["a", "b"]) == {(True, 0)}


def test_derived_columns_build_on_each_other_and_impossible_rows_are_never_made():
    def features(rows):
        return rows.assign(share=(1 / rows["n"]).astype("float32"))

    def size(rows):
        return np.where(rows["share"] < 0.3, "many", "few")

    frame = features(pd.DataFrame({"n": [3, 4]})).assign(size=size).astype({"size": "category"})
    rules = {"share": {"derive": features}, "size": {"derive": size}}
    rows = reachable(frame, rules, {"n": (0, 4)})
    assert set(rows["n"]) == {1, 2, 3, 4} and rows["share"].equals(features(rows)["share"])
    assert list(rows["size"]) == list(size(rows))


def test_a_derived_cell_keeps_its_digits_until_its_value_changes():
    frame = pd.DataFrame({"n": [1, 2], "other": [0, 1], "third": [0.333333, 0.666667]})
    rows = reachable(frame, {"third": {"derive": lambda rows: rows["n"] / 3}})
    assert set(rows["third"]) == {0.333333, 2 / 3}


def test_a_derived_value_is_never_cut_to_fit():
    frame = pd.DataFrame({"n": [2, 4], "half": [1, 2]})
    with pytest.raises(zo.InputError, match="dtype int64 cannot hold"):
        reachable(frame, {"half": {"derive": lambda rows: rows["n"] / 2}})


def deriving(function):
    return {"rules": {"ratio": {"derive": function}}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": ["age"]}, "rules is a list"),
        ({"rules": {"age": "up"}}, "Give a dict"),
        ({"rules": {"agee": {"cost": 2}}}, "nearest are 'age'"),
        ({"rules": {"age": {"steps": 2}}}, "key 'steps'"),
        ({"rules": {"age": {"direction": "rise"}}}, "'up' or 'down'"),
        ({"rules": {"age": {"cost": 0}}}, "above 0"),
        ({"rules": {"age": {"cost": 1e6}}}, "name it as fixed"),
        ({"rules": {"age": {"step": 0.5}}}, "cannot hold steps"),
        ({"rules": {"age": {"step": 10}}}, "whole range is 7"),
        ({"rules": {"age": {"drop_first": True}}}, "Add one_hot"),
        ({"rules": {"age": {"direction": "up"}}, "bounds": {"age": {18, 25}}}, "have no order"),
        ({"rules": {"g": {"one_hot": CHANNELS, "step": 1}}}, "no step"),
        ({"rules": {"g": {"one_hot": ["web", "ap"]}}}, "group 'g' names 'ap'"),
        ({"rules": {"g": {"one_hot": CHANNELS[1:]}}}, "set drop_first"),
        ({"rules": {"age": {"one_hot": CHANNELS}}}, "a new one"),
        ({"rules": RULES | {"web": {"cost": 2}}}, "'web' .* named twice"),
        ({"rules": {"ratio": {"derive": ratio, "cost": 2}}}, "no other rule"),
        ({"fixed": ["ratio"]}, "fixed names 'ratio', which is derived"),
        ({"fixed": ["web"]}, "group 'channel'"),
        ({"bounds": {"ratio": (0, 1)}}, "bounds names 'ratio'"),
        ({"images": PAYMENTS.assign(web=1)}, "Mend or drop"),
        ({"images": PAYMENTS.round(2)}, "differs from its function"),
        ({"images": PAYMENTS.to_numpy()}, r"pandas.DataFrame\(rows\)"),
        (deriving("amount / balance"), "Give a function"),
        (deriving(lambda rows: rows["ratio"]), "KeyError: 'ratio'"),
        (deriving(lambda rows: None), "returned a NoneType"),
        (deriving(lambda rows: rows), "returned a DataFrame"),
        (deriving(lambda rows: ["high"] * len(rows)), "cannot hold"),
        (deriving(lambda rows: ratio(rows).sort_values()), "changed the index"),
        (deriving(lambda rows: rows["amount"] / rows["amount"].max()), "when it is alone"),
    ],
)
def test_a_bad_rule_is_refused_before_any_query(options, message):
    def model(rows):
        pytest.fail("The model was asked.")

    with pytest.raises(zo.InputError, match=message):
        zo.attack(**{"predict": model, "images": PAYMENTS, "rules": RULES, **options})
