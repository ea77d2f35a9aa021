"""`zo-l2l attack --model`, from files to files."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from absl import flags
from ml_collections import ConfigDict
from PIL import Image

import zo_l2l_jax as zo
from tests.attacks.models import ADAM, IMAGES, LABELS, PIXELS, logits, write_onnx
from zo_l2l_jax import InputError
from zo_l2l_jax.cli import attack as attack_model
from zo_l2l_jax.cli.inputs import load_inputs
from zo_l2l_jax.models.onnx import OnnxModel

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A model, and images in their classes' subfolders; image 4 is in a wrong one."""
    monkeypatch.chdir(tmp_path)
    write_onnx("m.onnx")
    for i, label in enumerate([*LABELS[:4], (LABELS[4] + 1) % 3]):
        Path(f"images/{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(PIXELS[i]).save(f"images/{label}/{i}.{'BMP' if i == 0 else 'png'}")
    Path("images/notes.txt").touch()


def parse(*arguments):
    values = flags.FlagValues()
    names = attack_model.define_flags(values)
    values(["attack", "--model=m.onnx", "--images=images", "--max_queries=500", *arguments])
    return ConfigDict({name: values[name].value for name in names})


def attack(*arguments, workdir="out", overwrite=False):
    attack_model.main(parse(*arguments), workdir, overwrite=overwrite)
    with Path(workdir, "images.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def inputs_for(*arguments):
    config = parse(*arguments)
    return load_inputs(config, OnnxModel(config.model))


def test_saved_pngs_fool_the_model_and_the_table_is_true(monkeypatch):
    seen, score = [], OnnxModel.__call__
    monkeypatch.setattr(OnnxModel, "__call__", lambda m, x: seen.append(len(x)) or score(m, x))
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
    expected = attack(workdir="whole")
    monkeypatch.setattr(attack_model, "_CHUNK_SIZE", 2)
    starts, real = [], zo.attack

    def interrupted_once(*arguments, first_index, **options):
        starts.append(first_index)
        if starts == [0, 2]:
            raise KeyboardInterrupt
        return real(*arguments, first_index=first_index, **options)

    monkeypatch.setattr(zo, "attack", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        attack()
    assert attack() == attack() == expected and starts == [0, 2, 2, 4]

    with pytest.raises(InputError, match=r"seed.*--overwrite"):
        attack("--seed=1")
    next(Path("images").glob("*/1.png")).unlink()
    with pytest.raises(InputError, match=r"files.*--overwrite"):
        attack()
    assert len(attack(overwrite=True)) == 4 and not list(Path("out").rglob("1.png"))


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
    np.testing.assert_allclose(OnnxModel("m.onnx")(batch), logits(IMAGES), atol=1e-4)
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
        ({"images": IMAGES}, ["--mean=grey"], "--mean must be numbers"),
        ({"images": IMAGES, "labels": LABELS + 5}, [], "classes 0 to 2"),
    ],
)
def test_bad_input_names_the_flag_and_writes_nothing(arrays, arguments, message):
    np.savez("data.npz", **arrays)
    with pytest.raises(InputError, match=message):
        attack("--images=data.npz", *arguments)
    assert not Path("out").exists()


def test_program_reports_an_error_in_one_line(tmp_path):
    command = [sys.executable, "-m", "experiments.attack_model", f"--model={tmp_path}/m.onnx"]
    done = subprocess.run([*command, "--images=nowhere"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("error: --images is nowhere")
    assert "Traceback" not in done.stderr
