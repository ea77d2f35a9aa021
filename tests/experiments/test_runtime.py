"""Configs, the output folder, and the faults that a long run meets."""

import json
import os
import resource
import signal

import jax
import numpy as np
import pytest

from experiments.runtime import training
from experiments.runtime.config import load_config, split_overrides
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import write_atomically
from zo_l2l_jax.runtime.program import one_line_errors, run_in
from zo_l2l_jax.runtime.stopping import Stopped
from zo_l2l_jax.runtime.workdir import Workdir, default_workdir


def workdir_at(path, **overrides):
    return Workdir(path, "test", load_config("mnist", overrides))


def test_overrides_take_the_fields_types():
    argv = ["x", "--config.mu=1", "--config.optimizers", "zo_sgd,zo_adam", "--config.data.dir=12"]
    others, overrides = split_overrides(argv)
    config = load_config("mnist:paper", overrides)
    assert others == ["x"]
    assert (config.mu, config.optimizers, config.data.dir) == (1.0, ("zo_sgd", "zo_adam"), "12")
    assert (config.num_images, config.num_trials) == (100, 10)


@pytest.mark.parametrize(
    ("spec", "overrides", "message"),
    [
        ("mnist", {"num_image": "3"}, "Did you mean 'num_images'"),
        ("mnist", {"num_images": "many"}, "like 20"),
        ("mnist:papr", {}, "has: paper"),
        ("victims:mnist,cifar10", {}, "No victim 'mnist,cifar10'. Use one of mnist"),
        ("victims:", {}, "No victim ''"),
        ("general:paper", {}, "has no variants"),
        ("missing.py", {}, "one of .*mnist"),
    ],
)
def test_config_mistakes_name_the_remedy(spec, overrides, message):
    with pytest.raises(InputError, match=message):
        load_config(spec, overrides)


def test_results_are_overwritten_only_when_asked(tmp_path):
    def run(value, overwrite=False, **overrides):
        workdir = workdir_at(tmp_path, **overrides)
        run_in(
            workdir, lambda *_: workdir.write_results({"value": value}), None, overwrite=overwrite
        )
        return json.loads((tmp_path / "results.json").read_text())["value"]

    assert run(1) == run(2) == 1
    with pytest.raises(InputError, match=r"config\.attack\.norm = 'l1', not 'l2'"):
        run(3, **{"attack.norm": "l2"})
    assert run(float("inf"), overwrite=True, seed="1") is None


def test_the_default_folder_is_resumed_until_it_is_finished(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = load_config("mnist")
    with default_workdir("attack", "mnist", config).claim() as first:
        assert default_workdir("attack", "mnist", config).path == first.path
        first.write_results({})
    assert default_workdir("attack", "mnist", config).path != first.path


def test_a_second_run_in_the_folder_is_refused(tmp_path):
    with workdir_at(tmp_path).claim(), pytest.raises(InputError, match="Another run"):
        workdir_at(tmp_path).claim(overwrite=True).__enter__()
    assert (tmp_path / "run.json").exists()


def train(path, num_rounds, hook=lambda index: 1.0):
    """Counts its rounds, and validates best at the third."""

    def advance(state, index):
        return {**state, "count": state["count"] + hook(index)}, {"loss": index}

    start = {"count": np.zeros(()), "key": jax.random.key(7), "bulk": np.random.rand(20_000)}
    return training.run_training(
        workdir_at(path),
        "stage",
        start,
        advance,
        num_rounds=num_rounds,
        validate=lambda state: {"score": abs(state["count"] - 3), "count": state["count"]},
    )


def counts(trained):
    return [entry["validation/count"] for entry in trained.history]


def test_sigterm_saves_and_the_best_state_survives_a_resume(tmp_path):
    def terminate_in_fourth_round(index):
        if index == 3:
            os.kill(os.getpid(), signal.SIGTERM)
        return 1.0

    with pytest.raises(Stopped):
        train(tmp_path, 6, terminate_in_fourth_round)
    resumed = train(tmp_path, 6, lambda index: 10.0)
    assert counts(resumed) == [1, 2, 3, 4, 14, 24]
    assert (resumed.round, resumed.state["count"]) == (3, 3)
    assert resumed.state["key"] == jax.random.key(7)

    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    curves = events.EventAccumulator(str(tmp_path / "tensorboard/stage")).Reload()
    assert [event.value for event in curves.Scalars("loss")] == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[::-1]])
def test_a_damaged_checkpoint_is_set_aside(tmp_path, capsys, damage):
    train(tmp_path, 4)
    for path in (tmp_path / "checkpoints/stage/4").rglob("d/*"):
        path.write_bytes(damage(path.read_bytes()))
    assert counts(train(tmp_path, 5)) == [1, 2, 3, 4, 5]
    assert "is damaged" in capsys.readouterr().err
    assert list(tmp_path.glob("checkpoints/stage/damaged-4-*"))


def test_a_non_finite_round_is_dropped_and_many_stop_the_run(tmp_path, capsys):
    assert counts(train(tmp_path, 3, lambda index: np.nan if index == 1 else 1.0)) == [1, 1, 2]
    assert "Round 2 of stage had a non-finite" in capsys.readouterr().err
    with pytest.raises(InputError, match="10 rounds in a row"):
        train(tmp_path, 30, lambda index: np.inf)
    assert counts(train(tmp_path, 4)) == [1, 1, 2, 3]


def test_a_write_that_runs_out_of_room_loses_nothing(tmp_path):
    """The system's limit on file size stands in for a full disk."""
    train(tmp_path, 2)
    write_atomically(tmp_path / "file", b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        for write in (
            lambda: train(tmp_path, 4),
            lambda: write_atomically(tmp_path / "file", bytes(10**6)),
        ):
            with pytest.raises(SystemExit, match="disk is full"), one_line_errors():
                write()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (tmp_path / "file").read_bytes() == b"old"
    assert not list(tmp_path.glob("*.partial"))
    assert counts(train(tmp_path, 4, lambda index: 10.0)) == [1, 2, 12, 22]
