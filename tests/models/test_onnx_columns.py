"""Each input of an ONNX file gets its own column of a table, with its own values."""

import numpy as np
import pandas as pd
import pytest
from sklearn import compose, linear_model, pipeline

import zo_l2l_jax as zo
from zo_l2l_jax.models.onnx import OnnxModel

VALUES = np.random.default_rng(0).integers(-50, 50, (80, 3))


def exported(frame, path):
    pytest.importorskip("onnxruntime")
    columns = compose.ColumnTransformer([("all", "passthrough", [0, 1, 2])])
    model = pipeline.make_pipeline(columns, linear_model.LogisticRegression())
    model.fit(frame, (VALUES @ [3, -2, 1] > 0.5).astype(int))
    path.write_bytes(pytest.importorskip("skl2onnx").to_onnx(model, frame).SerializeToString())
    adapter = OnnxModel(path)
    adapter.prefer("labels")
    return model, adapter


@pytest.mark.parametrize(
    "names",
    [
        ["доход", "возраст", "долг"],
        ["收入 (元)", "年龄 (岁)", "आय"],
        ["é", "è", "e"],
        ["age", "Age", "age_"],
        ["2020", "a+", "a-"],
    ],
)
def test_names_in_any_script_and_order(tmp_path, names):
    frame = pd.DataFrame(VALUES.astype("f4"), columns=names)
    model, adapter = exported(frame, tmp_path / "m.onnx")
    np.testing.assert_array_equal(adapter(frame[names[::-1]]).decisions, model.predict(frame))


def test_a_loose_spelling_matches_only_if_it_is_the_only_one(tmp_path):
    _, adapter = exported(pd.DataFrame(VALUES, columns=["a b", "c", "d"]), tmp_path / "m.onnx")
    assert adapter.match_columns(["C", "a - b", "x"]) == {"a_b": "a - b", "c": "C"}
    with pytest.raises(zo.InputError, match="'a b' or 'a-b'"):
        adapter.match_columns(["a b", "a-b"])


def test_fractions_are_not_cut_to_fit_an_input_of_integers(tmp_path):
    frame = pd.DataFrame(VALUES, columns=list("abc"))
    model, adapter = exported(frame, tmp_path / "m.onnx")
    np.testing.assert_array_equal(adapter(frame.astype(float)).decisions, model.predict(frame))
    with pytest.raises(zo.InputError, match="'a' as int64"):
        adapter(frame + 0.5)
