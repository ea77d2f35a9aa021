"""Runs that a release left in their folders are kept, resumed or repeated with its results."""

import csv
import importlib.util
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from .commands import run_groups
from .releases import RELEASES, cases
from .runs import RUNS, write_digits

STORED = {name: release.files / name for release, name in cases(lambda each: each.runs)}
TRAINERS = {"train": "weights", "train_general": "general", "train_victim": "victim"}
# The table that each attack on a user's model writes, and the inputs done when it was stopped.
OWN_MODEL = {
    "attack_model": ("images.csv", 8),
    "attack_within_radius": ("images.csv", 7),
    "attack_table": ("rows.csv", 64),
}
# Stored work is marked with this, which no repetition of the work would give.
MARK = 1000


def unfinished(folder, name):
    copy = Path(shutil.copytree(STORED[name], folder / f"unfinished_{name}"))
    for file in copy.iterdir():
        if file.is_file() and file.name != "run.json":
            file.unlink()
    return copy


def leave_unfinished_runs(folder):
    for chunk in unfinished(folder, "attack").glob("chunks/*.npz"):
        reports = read_arrays(chunk)
        np.savez(chunk, **reports | {"loss": reports["loss"] + MARK})

    for name, (_, num_done) in OWN_MODEL.items():
        chunks = unfinished(folder, name) / "chunks"
        by_start = {int(file.stem.split("-")[0]): file for file in chunks.iterdir()}
        for start in by_start.keys() - range(num_done):
            by_start[start].unlink()
        records = json.loads(by_start[0].read_text())
        first = records[0]["record"] if name == "attack_table" else records[0]
        first[4] = MARK  # Its queries.
        by_start[0].write_text(json.dumps(records))

    for name in TRAINERS:
        first, last = sorted(unfinished(folder, name).glob("checkpoints/*/*"))
        shutil.rmtree(last)
        (first.parent / "mark").hardlink_to(first / "_METADATA")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A copy of the releases' files, after today's programs have run in it."""
    folder = tmp_path_factory.mktemp("release")
    for release in RELEASES.values():
        shutil.copytree(release.files, folder, dirs_exist_ok=True)
    write_digits(folder / "digits")
    leave_unfinished_runs(folder)
    groups = []
    for name, command in RUNS.items():
        if name not in OWN_MODEL or importlib.util.find_spec("onnxruntime"):
            kinds = {"figure": ["new_"], "attack": ["unfinished_", "new_"]}.get(
                name, ["unfinished_"]
            )
            groups.append([[*command, f"--workdir={kind}{name}"] for kind in ["", *kinds]])
    for name in ("mnist", "ablation"):
        (folder / f"copied_{name}.txt").rename(folder / f"copied_{name}.py")
    program, _, *fields = RUNS["attack"]
    groups.append([[program, "--config=copied_mnist.py", *fields, "--workdir=attack"]])
    program, _, *fields = RUNS["figure"]
    groups.append([[program, "--config=copied_ablation.py:binary", *fields, "--workdir=figure"]])

    for commands, outcomes in zip(groups, run_groups(groups, folder), strict=True):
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
    for name in RUNS:
        for file in STORED[name].glob("*.*"):
            assert (folder / name / file.name).read_bytes() == file.read_bytes()


@pytest.mark.parametrize("name", ["attack", "figure"])
def test_evaluation_gives_the_same_losses_and_fields(folder, name):
    losses = read_arrays(folder / f"new_{name}" / "losses.npz")
    for key, released in read_arrays(STORED[name] / "losses.npz").items():
        np.testing.assert_allclose(losses[key], released, rtol=1e-3, atol=1e-4, err_msg=key)
    paths = (STORED[name] / "results.json", folder / f"new_{name}" / "results.json")
    released, current = (fields(json.loads(path.read_text())) for path in paths)
    assert released <= current


def test_an_unfinished_evaluation_reuses_its_chunks(folder):
    losses = read_arrays(folder / "unfinished_attack" / "losses.npz")
    released = read_arrays(STORED["attack"] / "losses.npz")
    for name in ("zo_lstm", "attacker"):
        np.testing.assert_allclose(losses[name], released[name] + MARK, err_msg=name)


@pytest.mark.parametrize("name", OWN_MODEL)
def test_an_unfinished_attack_on_a_model_reuses_its_verdicts(folder, name):
    pytest.importorskip("onnxruntime")
    table, num_done = OWN_MODEL[name]
    rows = read_table(folder / f"unfinished_{name}" / table)
    released = read_table(STORED[name] / table)
    released[0]["queries"] = str(MARK)
    assert len(rows) == len(released) > num_done
    for row, expected in zip(rows[:num_done], released, strict=False):
        assert expected.items() <= row.items()
    assert all(int(row["queries"]) > 0 for row in rows[num_done:])


def test_an_unfinished_attack_on_a_table_keeps_its_changed_rows(folder):
    pytest.importorskip("onnxruntime")
    paths = (STORED["attack_table"], folder / "unfinished_attack_table")
    released, rows = (read_table(path / "changed.csv") for path in paths)
    last_line = OWN_MODEL["attack_table"][1] + 1
    kept = [row for row in released if int(row["attacked_line"]) <= last_line]
    assert len(rows) >= len(kept) > 0
    for row, expected in zip(rows, kept, strict=False):
        assert expected.items() <= row.items()


@pytest.mark.parametrize("name", TRAINERS)
def test_training_goes_on_from_a_checkpoint_to_the_same_weights(folder, name):
    resumed, file = folder / f"unfinished_{name}", f"{TRAINERS[name]}.safetensors"
    [mark] = resumed.glob("checkpoints/*/mark")
    # Training from the start would have replaced the first checkpoint.
    assert mark.samefile(mark.with_name("1") / "_METADATA")
    weights = safetensors.numpy.load_file(resumed / file)
    for key, released in safetensors.numpy.load_file(STORED[name] / file).items():
        # A bias before a batch norm has no gradient, so Adam moves it by rounding alone.
        if key not in ("params/layer1/bias", "batch_stats/norm1/mean"):
            np.testing.assert_allclose(weights[key], released, rtol=1e-2, atol=1e-3, err_msg=key)
