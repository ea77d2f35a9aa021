"""`zo-l2l attack --model`, from files to files."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.linear_model import LogisticRegression

import zo_l2l_jax as zo
from tests.attacks.models import ADAM, IMAGES, LABELS, PIXELS, WEIGHTS, logits, write_onnx
from tests.cli.running import attack, inputs_for
from tests.models.onnx_files import write_graph
from tests.release.forking import Process
from zo_l2l_jax import InputError
from zo_l2l_jax.cli.images import source
from zo_l2l_jax.models.onnx import OnnxModel


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A model, and images in their classes' subfolders; image 4 is in a wrong one."""
    monkeypatch.chdir(tmp_path)
    write_onnx("m.onnx")
    for i, label in enumerate([*LABELS[:4], (LABELS[4] + 1) % 3]):
        Path(f"images/{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(PIXELS[i]).save(f"images/{label}/{i}.{'BMP' if i == 0 else 'png'}")
    Path("images/notes.txt").touch()


def test_saved_pngs_fool_the_model_and_the_table_is_true(monkeypatch):
    seen, score = [], OnnxModel.__call__
    monkeypatch.setattr(OnnxModel, "__call__", lambda m, x, n: seen.append(n) or score(m, x))
    rows = {int(Path(row["image"]).stem): row for row in attack()}
    assert sum(int(row["queries"]) for row in rows.values()) == sum(seen)
    assert (rows[4]["status"], rows.pop(4)["adversarial"]) == ("misclassified", "")
    for i, row in rows.items():
        saved = np.asarray(Image.open(f"out/{row['adversarial']}", formats=["PNG"])) / 255
        assert logits(saved[None]).argmax() == int(row["prediction"]) != LABELS[i]
        distortion = np.abs(saved - IMAGES[i]).sum()
        assert distortion == pytest.approx(float(row["l1"]), rel=1e-4, abs=1e-5)
        assert int(row["first_success"]) < int(row["queries"]) <= 500
    summary = json.loads(Path("out/results.json").read_text())["summary"]
    assert (summary["success"], summary["misclassified"], summary["success_rate"]) == (4, 1, 1.0)
    assert Image.open("out/success.png").width > 500


def test_interrupted_run_resumes_and_a_finished_one_is_kept(monkeypatch):
    monkeypatch.setattr("zo_l2l_jax.cli.report.files._now", lambda: "2026-01-02T03:04:05+00:00")
    expected = attack(workdir="whole")
    monkeypatch.setattr(source, "_GROUP_SIZE", 2)
    starts, real = [], zo.attack

    def interrupted_once(*arguments, first_index, **options):
        starts.append(first_index)
        if starts == [0, 2]:
            raise KeyboardInterrupt
        return real(*arguments, first_index=first_index, **options)

    monkeypatch.setattr(zo, "attack", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        attack()
    assert "Partial: 2 of 5 image(s)" in Path("out/report.html").read_text()
    assert attack() == attack() == expected and starts == [0, 2, 2, 4]
    assert Path("out/report.html").read_text() == Path("whole/report.html").read_text()

    with pytest.raises(InputError, match=r"seed.*--overwrite"):
        attack("--seed=1")
    next(Path("images").glob("*/1.png")).unlink()
    with pytest.raises(InputError, match=r"files.*--overwrite"):
        attack()
    assert len(attack(overwrite=True)) == 4 and not list(Path("out").rglob("1.png"))


def test_images_finished_before_an_interruption_are_not_attacked_again(monkeypatch):
    expected, seen, score = attack(workdir="whole"), [], OnnxModel.__call__
    limit = int(expected[0]["queries"]) + 50

    def interrupted(model, images, num_rows):
        if sum(seen) < limit <= sum(seen) + num_rows:
            seen.append(num_rows)
            raise KeyboardInterrupt
        seen.append(num_rows)
        return score(model, images)

    monkeypatch.setattr(OnnxModel, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        attack()
    before = sum(seen)
    assert attack() == expected
    assert sum(seen) - before <= sum(int(row["queries"]) for row in expected[1:])


def test_robust_accuracy_within_a_radius_is_the_linear_models_own(capsys):
    rows = attack("--norm=linf", "--epsilon=3/255", chunk_size=5)
    gaps = logits(IMAGES).max(axis=1, keepdims=True) - logits(IMAGES)
    reach = abs(WEIGHTS[:, :, None] - WEIGHTS[:, None]).sum(axis=0)[LABELS] * 3 / 255
    robust = (gaps >= reach).all(axis=1)[:4].sum() / 5
    summary = json.loads(Path("out/results.json").read_text())["summary"]
    assert (summary["clean_accuracy"], summary["robust_accuracy"]) == (0.8, robust)
    assert all(float(row["linf"] or 0) < 3.001 / 255 for row in rows) and 0 < robust < 0.8
    assert f"Robust accuracy: {robust:.1%} within L-infinity 3/255" in capsys.readouterr().out


def test_a_run_that_lists_no_epsilon_does_not_resume_with_one():
    attack("--max_queries=30")
    run = json.loads(Path("out/run.json").read_text())
    del run["config"]["epsilon"]
    Path("out/run.json").write_text(json.dumps(run))
    with pytest.raises(InputError, match="--overwrite"):
        attack("--max_queries=30", "--norm=l1", "--epsilon=1")


def test_new_external_weights_are_another_run_and_the_output_is_printed(capsys):
    outputs = {"features": "features", "logits": "logits"}
    saving = {"save_as_external_data": True, "location": "m.data", "size_threshold": 100}
    graph = Path(write_graph("m.onnx", outputs, **saving)).read_bytes()
    attack("--max_queries=30")
    assert "the output 'logits', of 'features', 'logits'" in capsys.readouterr().out
    Path("m.data").unlink()
    assert Path(write_graph("m.onnx", outputs, weights=-WEIGHTS, **saving)).read_bytes() == graph
    with pytest.raises(InputError, match=r"files.*--overwrite"):
        attack("--max_queries=30")


@pytest.mark.parametrize("content", ["sigmoid", "logit"])
def test_a_file_with_one_score_is_attacked(content):
    write_graph("m.onnx", {"y": content})
    for row in attack("--labels=model"):
        (scores,) = logits(np.asarray(Image.open(f"out/{row['adversarial']}"))[None] / 255)
        assert (scores[1] > scores[0]) == int(row["prediction"]) != int(row["label"])


def test_labels_are_counted_as_the_models_own_decision_counts_them():
    skl2onnx, rows = pytest.importorskip("skl2onnx"), IMAGES.reshape(5, 75).astype(np.float32)
    classifier = LogisticRegression(C=100).fit(rows, labels := np.array([1, 2, 3, 1, 2]))
    exported = skl2onnx.to_onnx(classifier, rows[:1], options={"zipmap": False})
    Path("m.onnx").write_bytes(exported.SerializeToString())
    np.savez("data.npz", x=rows, y=labels)
    for row, label in zip(attack("--images=data.npz", "--max_queries=1"), labels, strict=True):
        assert row["label"] == row["prediction"] == str(label) and row["status"] == "inconclusive"


def test_users_own_files_are_never_replaced():
    Path("out/adversarial").mkdir(parents=True)
    with pytest.raises(InputError, match="--overwrite"):
        attack()
    with pytest.raises(InputError, match="--workdir elsewhere"):
        attack(workdir="images/out")


def test_wrong_range_names_the_flags_and_names_stay_text(capsys):
    Path("flat").mkdir()
    for name in ("=1+1.png", "é.png"):
        Image.fromarray(PIXELS[0]).save(f"flat/{name}")
    wrong = (logits(PIXELS[:1]).argmax() + 1) % 3
    Path("labels.csv").write_text(f"=1+1.png;{wrong}\né.png;{wrong}\n", "utf-16")
    rows = attack("--images=flat", "--labels=labels.csv", "--pixel_max=255")
    assert [row["image"] for row in rows] == ["'=1+1.png", "é.png"]
    assert "--pixel_max, --mean, --std" in capsys.readouterr().err

    Path("out/results.json").unlink()  # A resumed run still knows the earlier warnings.
    Path("out/report.html").unlink()
    attack("--images=flat", "--labels=labels.csv", "--pixel_max=255")
    assert "--pixel_max, --mean, --std" in Path("out/report.html").read_text()


def test_feature_vectors_are_saved_as_arrays(monkeypatch):
    monkeypatch.setattr(zo, "pretrained", {"adam": ADAM}.get)
    write_onnx("m.onnx", "NHWC", sizes=[75])
    np.savez("data.npz", x=IMAGES[:1].reshape(1, 75), y=np.eye(3)[LABELS[:1]])
    (row,) = attack("--images=data.npz", "--optimizer=adam")
    assert logits(np.load(f"out/{row['adversarial']}")[None]).argmax() != LABELS[0]


@pytest.mark.parametrize(
    ("form", "arguments"),
    [
        ({"layout": "NHWC"}, []),
        ({"mean": 127.5, "gain": 1 / 255}, ["--pixel_max=255"]),
        ({"mean": 127.5, "gain": 1 / 255, "dtype": np.uint8}, []),
        ({"mean": -0.5, "gain": 1 / 255, "dtype": np.int8}, []),
        ({"mean": 1.0, "gain": 0.1}, ["--mean=0.4,0.4,0.4", "--std=0.1"]),
        ({"sizes": ["c", "h", "w"]}, ["--layout=NCHW"]),
    ],
)
@pytest.mark.parametrize("stored", [PIXELS, IMAGES.transpose(0, 3, 1, 2) - 3e-8, 1.0 * PIXELS])
def test_archives_reach_each_model_in_its_own_form(form, arguments, stored):
    write_onnx("m.onnx", **form)
    np.savez("data.npz", images=stored, labels=LABELS)
    inputs = inputs_for("--images=data.npz", *arguments)
    batch = inputs.preprocess(np.stack([inputs.read(i) for i in range(5)]))
    np.testing.assert_allclose(OnnxModel("m.onnx")(batch).scores, logits(IMAGES), atol=1e-4)
    np.testing.assert_array_equal(inputs.labels, LABELS)


def test_named_subfolders_are_sorted_or_looked_up():
    for name in ("cat", "ant", "bee"):
        Path(f"named/{name}").mkdir(parents=True)
        Image.new("L", (9, 7)).save(f"named/{name}/a.jpg")
    Path("classes.txt").write_text("bee\ncat\nant\n")
    arguments = ["--images=named", "--size=5"]
    assert inputs_for(*arguments).read(0).shape == (5, 5, 3)
    assert inputs_for(*arguments).labels.tolist() == [0, 1, 2]
    assert inputs_for(*arguments, "--classes=classes.txt").labels.tolist() == [2, 0, 1]
    assert inputs_for(*arguments, "--labels=model").labels is None
    with pytest.raises(InputError, match="--size=5x5"):
        inputs_for("--images=named")
    Path("named/ant/a.jpg").unlink()
    with pytest.raises(InputError, match="--classes"):
        inputs_for(*arguments)


@pytest.mark.parametrize(
    ("arrays", "arguments", "message"),
    [
        ({"images": IMAGES, "truth": LABELS}, [], "'images' and 'labels'"),
        ({"images": np.array([{}])}, [], "plain arrays"),
        ({"images": IMAGES - 0.5}, [], "--bounds=low,high"),
        ({"images": IMAGES}, ["--bounds=0,1", "--std=2"], "Leave out"),
        ({"images": IMAGES}, ["--mean=0,0"], "3 channel"),
        ({"images": IMAGES}, ["--pixel_max=0"], "--pixel_max must be above 0"),
        ({"images": IMAGES}, ["--mean=grey"], "--mean must be numbers"),
        ({"images": IMAGES}, ["--epsilon=4/0"], "--epsilon is '4/0'"),
        ({"images": IMAGES}, ["--output=y"], "Set --output to one of 'label'"),
        ({"images": IMAGES, "labels": LABELS + 5}, [], "classes 0 to 2"),
    ],
)
def test_bad_input_names_the_flag_and_writes_nothing(arrays, arguments, message):
    np.savez("data.npz", **arrays)
    with pytest.raises(InputError, match=message):
        attack("--images=data.npz", *arguments)
    assert not Path("out").exists()


def test_program_reports_an_error_in_one_line(tmp_path):
    flags = [f"--model={tmp_path}/m.onnx", "--images=nowhere"]
    output = Process("-m", "experiments.attack_model", *flags).finish(1)
    assert output.splitlines()[-1].startswith("error: --images is nowhere")
    assert "Traceback" not in output
