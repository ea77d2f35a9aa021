"""The command with a file of rules."""

import sys
from pathlib import Path

import pandas as pd
import pytest
from sklearn import tree

import zo_l2l_jax as zo
from tests.cli.running import parse
from tests.tables import payments
from tests.tables.payments import GRID, PAYMENTS
from zo_l2l_jax.cli.attack import main

ROWS = PAYMENTS[:24]
RULES = """
Amount = {step = 0.05}
balance = {direction = "down", cost = 2}
age = {direction = "up", cost = 4}
channel = {one_hot = ["web", "app", "shop", "phone"], cost = 0.5}
ratio = {derive = "py:fraud_features:ratio"}
"""
FEATURES = "def ratio(rows):\n    return rows['amount'] / rows['balance']\n"


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    skl2onnx = pytest.importorskip("skl2onnx")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    matrix = PAYMENTS.to_numpy("float32")
    model = tree.DecisionTreeClassifier(max_depth=3, random_state=0)
    model.fit(matrix, payments.is_fraud(PAYMENTS).astype(int))
    Path("m.onnx").write_bytes(skl2onnx.to_onnx(model, matrix[:1]).SerializeToString())
    Path("rules.toml").write_text(RULES, encoding="utf-8-sig")
    Path("fraud_features.py").write_text(FEATURES)
    ROWS.to_csv("rows.csv", index=False)
    yield model
    sys.modules.pop("fraud_features", None)


def attack():
    main(parse("--images=", "--table=rows.csv", "--rules=rules.toml", "--max_queries=25"), "out")


def test_the_changed_rows_obey_and_other_rules_are_another_run(model):
    attack()
    changed = pd.read_csv("out/changed.csv", converters={"ratio": float})
    own = ROWS.iloc[changed["attacked_line"] - 2]
    rows = changed[list(GRID)].set_axis(own.index).astype(GRID.dtypes)
    payments.assert_obeys(rows, payments.RULES)
    assert len(rows) > 12 and all(model.predict(rows.values) != model.predict(own.values))

    for path, text in (("rules.toml", RULES), ("fraud_features.py", FEATURES)):
        before = Path(path).read_bytes()
        Path(path).write_text(text.replace("cost = 4", "cost = 3").replace("return", "return 1 *"))
        with pytest.raises(zo.InputError, match="holds a run with"):
            attack()
        Path(path).write_bytes(before)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("age = {direction = up}", "no TOML.*line 1"),
        ("", "has no rules"),
        ('age = "up"', "age is no rule"),
        ("[ratio]", "ratio is no rule"),
        ("agee = {cost = 2}", "rules.toml names 'agee'"),
        ("age = {cost = 2}\nAge = {cost = 3}", "two rules"),
        ('ratio = {derive = "amount / balance"}', "Write py:package.module:name"),
        ('visits = {derive = "py:fraud_features:ratio"}', "row in line 2 has"),
    ],
)
def test_a_bad_file_names_the_remedy(rules, message):
    Path("rules.toml").write_text(rules)
    with pytest.raises(zo.InputError, match=message):
        attack()
