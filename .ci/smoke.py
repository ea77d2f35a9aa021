"""Imports every module and uses each dependency once, to try a set of versions quickly."""

import importlib
import pkgutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax

import zo_l2l_jax as zo
from experiments.plots import curves
from experiments.runtime.config import load_config
from experiments.runtime.training import run_training
from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.runtime import plot_style
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.victims import load_victim, training

_IN_EXTRAS = {
    "huggingface_hub",
    "onnx",
    "onnxruntime",
    "pandas",
    "sklearn",
    "timm",
    "torch",
    "transformers",
}


def import_everything() -> None:
    for package in map(importlib.import_module, ("zo_l2l_jax", "experiments")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            try:
                importlib.import_module(module.name)
            except ModuleNotFoundError as error:
                if error.name not in _IN_EXTRAS:
                    raise


def optimize() -> None:
    assert zo.minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(3), max_evals=300).fun < 0.1
    images, labels, _ = load_dataset("mnist", "test", source="embedded")
    assert zo.attack(load_victim("mnist"), images[:1] / np.float32(255), labels[:1]).success.all()
    rule, params = training.muon(optax.constant_schedule(0.1), 0.0), {"layer": np.ones((2, 2))}
    jax.eval_shape(lambda: rule.update(params, rule.init(params), params))


def train_and_resume(folder: Path) -> None:
    with Workdir(folder, "smoke", load_config("mnist")).claim() as workdir:
        run_training(workdir, "stage", np.zeros(()), lambda x, _: (x + 1, {"x": x}), num_rounds=1)
        end = run_training(workdir, "stage", np.zeros(()), lambda x, _: (x + 2, {}), num_rounds=2)
        assert end.state == 3
        workdir.write_bytes("loss.png", plot_style.to_png(curves.average({"a": np.ones((2,) * 3)})))
        workdir.write_results({})


if __name__ == "__main__":
    import_everything()
    optimize()
    with tempfile.TemporaryDirectory() as name:
        train_and_resume(Path(name))
