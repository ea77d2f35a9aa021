"""The command on a CSV table, with a pipeline that skl2onnx has exported."""

import csv
import io
import json
import os
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn import compose, pipeline, preprocessing, tree

import zo_l2l_jax as zo
from tests.cli.running import parse
from zo_l2l_jax.cli.attack import main
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.tables.source import TableSource
from zo_l2l_jax.models.onnx import OnnxModel
from zo_l2l_jax.runtime.workdir import Workdir

_RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "age": _RNG.integers(20, 70, 12),
        "net income": _RNG.normal(0, 50, 12).round(2).astype(np.float32),
        "job": _RNG.choice(["=cook", "Bäcker"], 12),
    }
)
LABELS = np.where((ROWS["net income"] > 0) & (ROWS["job"] == "=cook"), "yes", "no")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(rows, labels, categorical):
    skl2onnx = pytest.importorskip("skl2onnx")
    columns = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(handle_unknown="ignore"), categorical), remainder="passthrough"
    )
    model = pipeline.make_pipeline(columns, tree.DecisionTreeClassifier(random_state=0))
    exported = skl2onnx.to_onnx(model.fit(rows, labels), rows[:1])
    Path("m.onnx").write_bytes(exported.SerializeToString())
    return model


@pytest.fixture
def model():
    table = ROWS.assign(id="@home", label=LABELS)
    table.to_csv("rows.csv", sep=";", decimal=",", index=False, encoding="cp1252")
    return export(ROWS, LABELS, ["job"])


def read(name):
    with open(name, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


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


def assert_true_verdicts(model, rows):
    assert [row["label"] for row in read("out/rows.csv")] == list(map(str, model.predict(rows)))
    exact = json.loads(Path("out/changed.json").read_text())
    changed = pd.DataFrame(**exact)[rows.columns].astype(rows.dtypes)
    assert np.all(model.predict(changed) != model.predict(rows))
    return changed


def test_text_reaches_the_model_as_written_and_untouched_cells_come_back():
    rows = ROWS.assign(job=ROWS["job"].map({"=cook": " Private", "Bäcker": "'s-Hertogenbosch"}))
    model = export(rows, np.where(ROWS["job"] == "=cook", 1, -1), ["job"])
    others = {"name": "'t Hooft ", "id": "007", "balance": "-3.50", "label": model.predict(rows)}
    rows.assign(**others, age=rows["age"].map("{:04}".format)).to_csv("rows.csv")
    attack("--fixed=age")
    assert_true_verdicts(model, rows)
    for old, new in zip(read("rows.csv"), read("out/changed.csv"), strict=True):
        assert "; ".join(name for name in old if old[name] != new[name]) == new["changed_columns"]
        assert new["job"] in set(rows["job"]) and new["new_prediction"] in ("-1", "1")


def test_padding_that_the_model_does_not_know_is_dropped_with_a_warning(model, capsys):
    ROWS.assign(job=" " + ROWS["job"], label=np.char.add(" ", LABELS)).to_csv("rows.csv")
    attack("--fixed=age")
    assert "but not ' " in capsys.readouterr().err
    assert [row["status"] for row in read("out/rows.csv")] == ["success"] * len(ROWS)


def test_columns_with_cyrillic_names_each_reach_their_own_input():
    rows = ROWS.set_axis(["возраст", "доход", "работа"], axis=1)
    model = export(rows, LABELS, ["работа"])
    rows.iloc[:, ::-1].to_csv("rows.csv")
    attack("--fixed=возраст")
    assert_true_verdicts(model, rows)


def test_a_model_that_never_changes_its_answer_is_not_called_robust(capsys):
    export(ROWS, np.where(ROWS["age"] > 40, "old", "young"), ["job"])
    ROWS.to_csv("rows.csv")
    attack("--fixed=age", "--norm=l2", "--epsilon=0.5")
    printed = capsys.readouterr()
    assert "Robust accuracy: unknown, between 0.0% and 100.0%" in printed.out
    for text in (printed.out, Path("out/report.html").read_text()):
        assert "Inconclusive on 12 of 12 row(s): the model never changed its answer" in text
    assert not re.search("image|pixel|starts=", printed.out + printed.err)


def test_a_regressor_is_refused():
    numbers = ROWS[["age", "net income"]].astype(np.float32)
    regressor = tree.DecisionTreeRegressor().fit(numbers.to_numpy(), numbers["age"])
    exported = pytest.importorskip("skl2onnx").to_onnx(regressor, numbers.to_numpy()[:1])
    Path("m.onnx").write_bytes(exported.SerializeToString())
    numbers.to_csv("rows.csv")
    with pytest.raises(zo.InputError, match="regress"):
        attack()


def test_codes_stay_codes():
    rows = ROWS.assign(job=ROWS["job"].map({"=cook": 10, "Bäcker": 70}))
    model = export(rows, rows["job"] // 70, ["job"])
    rows.to_csv("rows.csv")
    attack("--fixed=age", "--categorical=job")
    changed = assert_true_verdicts(model, rows)
    assert set(changed["job"]) == {10, 70}


def test_a_total_ends_the_run_with_its_line(model):
    with open("rows.csv", "a") as file:
        file.write(f"{ROWS['age'].sum()};{ROWS['net income'].sum():.2f};;;\n".replace(".", ","))
    with pytest.raises(zo.InputError, match="line 14: the row looks like a total"):
        attack()


def test_a_stopped_run_resumes_to_the_same_rows(model, monkeypatch):
    monkeypatch.setattr(TableSource, "group_size", 5)
    attack("--fixed=age")
    Path("out").rename("whole")
    real, starts = zo.attack, []

    def interrupted_once(first_index, **options):
        starts.append(first_index)
        if starts == [0, 5]:
            raise KeyboardInterrupt
        return real(first_index=first_index, **options)

    monkeypatch.setattr(zo, "attack", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        attack("--fixed=age")
    assert read("out/rows.csv") == read("whole/rows.csv")[:5]
    attack("--fixed=age")
    assert starts == [0, 5, 5, 10] and read("out/changed.csv") == read("whole/changed.csv")


TEXT = st.text(" '\"=+-@;,\t\r\naA1.é語", max_size=5)
NUMBER = st.sampled_from(["1", "007", "-3.50", "+2", " 4 ", "1e3", ".5", "", "NA", "1" * 18])


@settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.lists(st.tuples(TEXT, NUMBER, TEXT), min_size=2, max_size=3),
    st.sampled_from(["job", " job", "'s job", "работа", "-job", "a;=b"]),
    st.sampled_from(",;\t"),
)
def test_cells_go_in_and_out_as_written_and_none_becomes_a_formula(cells, name, delimiter):
    table = [[name, "amount", "note", "free"], *([*row, str(i)] for i, row in enumerate(cells))]
    with open("rows.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(table)
    dtypes = {name.strip(): "object", "amount": "float64", "free": "int64"}
    model = mock.Mock(OnnxModel, columns=dtypes, files=[Path(os.devnull)])
    model.match_columns = lambda names: {name: name for name in names if name in dtypes}
    config = parse("--table=rows.csv", "--norm=l2", "--decimal=.")
    source = TableSource(config, model)
    texts, amounts, _ = (column for _, column in source.inputs.frame.items())
    assert texts.fillna("").tolist() == [row[0] for row in cells]
    expected = [np.nan if row[1] in ("", "NA") else float(row[1]) for row in cells]
    np.testing.assert_array_equal(amounts.astype(float), expected)

    # The last row takes the first's text, if that is not missing.
    fooled, swap = Record(0, "success", 0, 1, 9, "", []), cells[0][0]
    records = dict.fromkeys(range(len(cells)), fooled)
    if swap:
        records[len(cells) - 1], table[-1][0] = fooled._replace(changes={name.strip(): swap}), swap
    source.write_tables(records, Workdir(Path("out"), "p", config))
    exact = json.loads(Path("out/changed.json").read_text())
    assert [row[:4] for row in (exact["columns"], *exact["data"])] == table
    written = Path("out/changed.csv").read_bytes().decode("utf-8-sig")
    for old, new in zip(table, csv.reader(io.StringIO(written, newline="")), strict=True):
        assert new[1] == old[1]
        for before, after in zip(old, new, strict=False):
            is_harmless = not set(before) & set("=+-@")
            assert after == before if is_harmless else re.fullmatch(guarded(before), after)
    for mark in ",;\t":
        for row in csv.reader(io.StringIO(written, newline=""), delimiter=mark):
            starts = (cell.split(",")[0].strip() for cell in row)
            assert not any(re.match(r"[=@]|[+-][^\d.\s]", cell) for cell in starts)


def guarded(text):
    return "'?".join(["", *map(re.escape, text)])
