"""The command on a CSV table, with a pipeline that skl2onnx has exported."""

import numpy as np
import pandas as pd
import pytest
from sklearn import compose, pipeline, preprocessing, tree

import zo_l2l_jax as zo
from tests.attacks.conftest import quick_compilation  # noqa: F401
from tests.cli.running import parse
from zo_l2l_jax.cli.attack import main

_RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "age": _RNG.integers(20, 70, 12),
        "net income": _RNG.normal(0, 50, 12).round(2).astype(np.float32),
        "job": _RNG.choice(["=cook", "Bäcker"], 12),
    }
)
LABELS = np.where((ROWS["net income"] > 0) & (ROWS["job"] == "=cook"), "yes", "no")


@pytest.fixture
def model(tmp_path, monkeypatch):
    skl2onnx = pytest.importorskip("skl2onnx")
    monkeypatch.chdir(tmp_path)
    columns = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(), ["job"]), remainder="passthrough"
    )
    model = pipeline.make_pipeline(columns, tree.DecisionTreeClassifier(random_state=0))
    exported = skl2onnx.to_onnx(model.fit(ROWS, LABELS), ROWS[:1])
    (tmp_path / "m.onnx").write_bytes(exported.SerializeToString())
    table = ROWS.assign(id="@home", label=LABELS)
    table.to_csv("rows.csv", sep=";", decimal=",", index=False, encoding="cp1252")
    return model


def attack(*arguments):
    main(parse("--images=", "--table=rows.csv", "--max_queries=60", *arguments), "out")


def test_the_changed_rows_fool_the_pipeline_and_stay_text(model, capsys):
    attack("--fixed=Age")
    assert "on 12 of 12 row(s), by its labels" in capsys.readouterr().out
    changed = pd.read_csv("out/changed.csv")
    assert set(changed["id"]) == {"'@home"} and set(changed["job"]) <= {"'=cook", "Bäcker"}
    assert changed["age"].equals(ROWS["age"])
    answers = model.predict(changed.assign(job=changed["job"].str.lstrip("'")))
    assert np.all(answers != LABELS) and list(answers) == list(changed["new_prediction"])
    with pytest.raises(zo.InputError, match="holds a run with"):
        attack()


def test_a_zipmap_gives_scores_by_class(model):
    with pytest.warns(UserWarning, match="Raise max_queries"):
        result = zo.attack("m.onnx", ROWS, LABELS, feedback="scores", max_queries=2)
    assert list(result.predictions) == list(LABELS)


@pytest.mark.parametrize(
    ("flag", "message"),
    [("--fixed=sex", "names 'sex'"), ("--ignore=job", "column 'job'"), ("--size=8x8", "images")],
)
def test_bad_flags_are_named(model, flag, message):
    with pytest.raises(zo.InputError, match=message):
        attack(flag)
