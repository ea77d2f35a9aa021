"""Every program and figure, end to end at a tiny size."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from PIL import Image

from experiments import figure, reproduce, train_victim, tune
from experiments.evaluation.metrics import summarize
from experiments.evaluation.problems import load_problems
from experiments.evaluation.runs import Runs, evaluate
from experiments.runtime.config import load_config
from tests.release.forking import ROOT
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import Dataset, embedded
from zo_l2l_jax.runtime.program import run_in
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.trajectory import rollouts
from zo_l2l_jax.victims import load_victim

from .processes import AS_FOR_A_USER, results, start

SMALL = {"num_images": "2", "num_trials": "1", "num_steps": "4"}
SHORT_ABLATION = """
from configs import ablation

def get_config():
    config = ablation.get_config("binary")
    config.update(num_steps=7, num_datasets=5, num_trials=5)
    return config
"""


def run(main, path, spec, overrides):
    config = load_config(spec, overrides)
    run_in(Workdir(path, "test", config), main, config)
    return results(path)


def test_the_main_command(tmp_path):
    flags = ["--config=configs/mnist.py", "--config.num_images=2", "--config.num_trials=1"]
    command = [sys.executable, "-m", "experiments.attack", f"--workdir={tmp_path}", *flags]
    assert b"ZO-LSTM" in subprocess.check_output(command, cwd=ROOT, env=os.environ | AS_FOR_A_USER)
    written = results(tmp_path)
    assert written["data_source"] == "embedded"
    learned = written["optimizers"]["zo_lstm"]
    assert (learned["queries"], learned["success_rate"]) == (4200, 1)
    for name in ("zo_sgd", "zo_signsgd", "zo_adam"):
        assert learned["mean_loss"] < written["optimizers"][name]["mean_loss"]
    for name in ("loss", "loss_per_problem", "adversarial_images"):
        Image.open(tmp_path / f"{name}.png").verify()


def test_a_mistake_gets_one_line(tmp_path):
    output = start("attack", tmp_path, "--config=mnist", "--config.victim=cifar10").finish(1)
    assert output.startswith("error: The victim takes images of shape (32, 32, 3)")
    assert output.count("\n") == 1


def test_a_run_that_failed_at_the_start_does_not_hold_the_folder(tmp_path):
    with pytest.raises(InputError, match="has no t10k"):
        run(figure.main, tmp_path, "mnist", {"data.dir": str(tmp_path)})
    assert Workdir(tmp_path, "test", load_config("mnist")).conflict() is None


def test_metrics_of_known_runs():
    margins = np.array([[[1, -1, 1, -1]], [[1, 1, 1, 1]], [[1, 1, -1, -1]]])
    distortions = np.array([[[0, 5, 1, 3]], [[0, 1, 2, 3]], [[0, 1, 9, 8]]])
    runs = Runs({"loss": distortions, "margin": margins, "l1": distortions}, np.arange(1, 5) * 21)
    summary = summarize(runs, Runs({**runs.reports, "loss": distortions - 1}, runs.queries))
    assert summary["first_success_step"] == pytest.approx((2 + 5 + 3) / 3)
    assert summary["success_rate"] == pytest.approx(2 / 3)
    assert (summary["median_l1"], summary["queries"]) == (8, 84)
    assert summary["final_loss_ci"].tolist() == [3, 8]
    assert summary["excess"]["mean_loss_ci"].tolist() == [1, 1]


def test_splits_share_no_image():
    config = load_config("mnist:paper")
    ids = np.concatenate([load_problems(config, s).ids for s in ("train", "validation", "test")])
    assert len(set(ids)) == len(ids) == 90 + config.validation.num_problems + 100


def test_chunks_share_a_compilation_and_a_damaged_one_is_repeated(tmp_path, capsys):
    config = load_config("binary", {"num_steps": "7", "num_datasets": "5", "num_trials": "5"})
    workdir, problems = Workdir(tmp_path, "test", config), load_problems(config)
    compilations = rollouts._cache_size()
    first = evaluate(config, workdir, problems, "zo_sgd").reports["loss"]
    for path in list(workdir.chunks.iterdir())[:2]:
        path.write_bytes(path.read_bytes()[:50])
    np.testing.assert_array_equal(
        evaluate(config, workdir, problems, "zo_sgd").reports["loss"], first
    )
    assert capsys.readouterr().err.count("is damaged") == 2
    other = evaluate(config, workdir, problems, "zo_sgd", delta=1.0).reports["loss"]
    assert not np.array_equal(other, first)
    assert rollouts._cache_size() == compilations + 1


def test_tuning_finds_a_known_optimum():
    def score(setting):
        return abs(setting["delta"] - 4) + abs(setting["b1"] - 0.99) + abs(setting["b2"] - 0.999)

    assert tune.search("zo_adam", score)[0] == {"delta": 4.0, "b1": 0.99, "b2": 0.999}


@pytest.mark.parametrize(
    ("spec", "overrides", "key"),
    [
        ("similarity", {"query_counts": "3"}, "gains"),
        ("trace", {}, "lag_one_autocorrelation"),
        ("variance", {}, "perturbations"),
        ("dimension", {"grids": "((7, 14),)"}, "dimensions"),
        ("probability", {"probabilities": "0,1"}, "probabilities"),
        ("szvr", {"optimizers": "zo_szvr_g"}, "optimizers"),
    ],
)
def test_analyses_write_numbers_and_a_plot(tmp_path, spec, overrides, key):
    numbers = jax.tree.leaves(run(figure.main, tmp_path, spec, SMALL | overrides)[key])
    assert numbers
    assert np.isfinite(numbers).all()
    Image.open(tmp_path / f"{spec}.png").verify()


def test_the_sweep_tunes_its_baseline_at_each_value(tmp_path):
    config = load_config("sweep", {"num_steps": "7", "num_datasets": "5", "num_trials": "1"})
    config.unlock().sweep = {"binary": {"batch_size": (4,)}}
    config.tuned.zo_sgd.delta = 1e-9
    run_in(Workdir(tmp_path, "test", config), figure.main, config)
    assert results(tmp_path)["sweeps"]["binary.batch_size"]["4"]["zo_sgd"]["delta"] > 1


def test_one_command_makes_its_figures(tmp_path):
    for variant in ("all", "all:paper"):
        config = load_config(variant)
        assert all(load_config(spec).num_steps for spec in config.attacks + config.figures)
    short = tmp_path / "short.py"
    short.write_text(SHORT_ABLATION)
    written = run(reproduce.main, tmp_path / "all", "all", {"attacks": "", "figures": str(short)})
    assert len(results(tmp_path / "all" / written["folders"][str(short)])["optimizers"]) == 5


def test_victim_training_learns_and_skips_the_embedded_digits(tmp_path, monkeypatch):
    images, labels = embedded.read()
    digits = Dataset(np.concatenate([images, images | 1]), np.tile(labels, 2), "mock")
    monkeypatch.setattr(train_victim, "load_dataset", lambda *_, **__: digits)
    overrides = {"model.architecture": "pool dense32", "batch_size": "32", "num_epochs": "6"}
    written = run(train_victim.main, tmp_path, "victims", overrides | {"learning_rate": "0.03"})
    assert written["num_training_images"] == 400
    assert written["test_accuracy"] > 0.7
    assert load_victim(tmp_path / "victim.safetensors").image_shape == (28, 28, 1)
