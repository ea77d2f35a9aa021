"""Runs that release 0.1.0 left in their folders are kept, resumed or repeated with its results."""

import csv
import importlib.util
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from . import scenarios
from .commands import run_groups

ROOT = Path(__file__).parents[2]
FILES = scenarios.RECORDED / "files"
TRAINERS = {"train": "weights", "train_general": "general", "train_victim": "victim"}
# Stored work is marked with this, which no repetition of the work would give.
MARK = 1000


def unfinished(folder, name):
    copy = Path(shutil.copytree(FILES / name, folder / f"unfinished_{name}"))
    for file in copy.iterdir():
        if file.is_file() and file.name != "run.json":
            file.unlink()
    return copy


def leave_unfinished_runs(folder):
    for chunk in unfinished(folder, "attack").glob("chunks/*.npz"):
        reports = read_arrays(chunk)
        np.savez(chunk, **reports | {"loss": reports["loss"] + MARK})

    chunks = unfinished(folder, "attack_model") / "chunks"
    (chunks / "8-10.json").unlink()
    records = json.loads((chunks / "0-8.json").read_text())
    records[0][4] = MARK  # The first image's queries.
    (chunks / "0-8.json").write_text(json.dumps(records))

    for name in TRAINERS:
        first, last = sorted(unfinished(folder, name).glob("checkpoints/*/*"))
        shutil.rmtree(last)
        (first.parent / "mark").hardlink_to(first / "_METADATA")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A copy of the release's files, after today's programs have run in it."""
    folder = Path(shutil.copytree(FILES, tmp_path_factory.mktemp("release") / "files"))
    scenarios.write_digits(folder / "digits")
    leave_unfinished_runs(folder)
    groups = []
    for name, command in scenarios.RUNS.items():
        if name != "attack_model" or importlib.util.find_spec("onnxruntime"):
            kinds = {"figure": ["new_"], "attack": ["unfinished_", "new_"]}.get(
                name, ["unfinished_"]
            )
            groups.append([[*command, f"--workdir={kind}{name}"] for kind in ["", *kinds]])
    for name in ("mnist", "ablation"):
        (folder / f"copied_{name}.txt").rename(folder / f"copied_{name}.py")
    program, _, *fields = scenarios.RUNS["attack"]
    groups.append([[program, "--config=copied_mnist.py", *fields, "--workdir=attack"]])
    program, _, *fields = scenarios.RUNS["figure"]
    groups.append([[program, "--config=copied_ablation.py:binary", *fields, "--workdir=figure"]])

    for commands, outcomes in zip(groups, run_groups(ROOT, groups, folder), strict=True):
        assert "already holds this run" in outcomes[0].output, (commands[0], outcomes[0].output)
        for command, outcome in zip(commands, outcomes, strict=True):
            assert outcome.code == 0 and "damaged" not in outcome.output, (command, outcome.output)
    return folder


def read_arrays(path):
    with np.load(path) as file:
        return dict(file)


def read_table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def fields(content, prefix=""):
    """The dotted names of all entries of nested dicts."""
    items = content.items() if isinstance(content, dict) else ()
    return {prefix, *(name for key, item in items for name in fields(item, f"{prefix}.{key}"))}


def test_finished_runs_stay_as_they_are(folder):
    for name in scenarios.RUNS:
        for file in (FILES / name).glob("*.*"):
            assert (folder / name / file.name).read_bytes() == file.read_bytes()


@pytest.mark.parametrize("name", ["attack", "figure"])
def test_evaluation_gives_the_same_losses_and_fields(folder, name):
    losses = read_arrays(folder / f"new_{name}" / "losses.npz")
    for key, released in read_arrays(FILES / name / "losses.npz").items():
        np.testing.assert_allclose(losses[key], released, rtol=1e-3, atol=1e-4, err_msg=key)
    paths = (FILES / name / "results.json", folder / f"new_{name}" / "results.json")
    released, current = (fields(json.loads(path.read_text())) for path in paths)
    assert released <= current


def test_an_unfinished_evaluation_reuses_its_chunks(folder):
    losses = read_arrays(folder / "unfinished_attack" / "losses.npz")
    released = read_arrays(FILES / "attack" / "losses.npz")
    for name in ("zo_lstm", "attacker"):
        np.testing.assert_allclose(losses[name], released[name] + MARK, err_msg=name)


def test_an_unfinished_attack_on_a_model_reuses_its_images(folder):
    pytest.importorskip("onnxruntime")
    rows = read_table(folder / "unfinished_attack_model" / "images.csv")
    released = read_table(FILES / "attack_model" / "images.csv")
    released[0]["queries"] = str(MARK)
    assert len(rows) == len(released) == 10
    for row, expected in zip(rows[:8], released, strict=False):
        assert expected.items() <= row.items()


@pytest.mark.parametrize("name", TRAINERS)
def test_training_goes_on_from_a_checkpoint_to_the_same_weights(folder, name):
    resumed, file = folder / f"unfinished_{name}", f"{TRAINERS[name]}.safetensors"
    [mark] = resumed.glob("checkpoints/*/mark")
    # Training from the start would have replaced the first checkpoint.
    assert mark.samefile(mark.with_name("1") / "_METADATA")
    weights = safetensors.numpy.load_file(resumed / file)
    for key, released in safetensors.numpy.load_file(FILES / name / file).items():
        # A bias before a batch norm has no gradient, so Adam moves it by rounding alone.
        if key not in ("params/layer1/bias", "batch_stats/norm1/mean"):
            np.testing.assert_allclose(weights[key], released, rtol=1e-2, atol=1e-3, err_msg=key)
