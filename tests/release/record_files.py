"""Records the files and the first steps of a release. Run it in a checkout of that release:

PYTHONPATH=.:NEW/tests python -m release.record_files
"""

import shutil
from pathlib import Path

import numpy as np
from PIL import Image

import zo_l2l_jax as zo
from tests.attacks.models import write_onnx
from zo_l2l_jax.victims import load_victim

from . import scenarios
from .commands import run_groups

FILES = scenarios.RECORDED / "files"


def write_inputs():
    for folder in ("weights", "images"):
        (FILES / folder).mkdir(parents=True)
    for name in ("mnist", "general", "attack"):
        shutil.copy(f"zo_l2l_jax/pretrained/{name}.safetensors", scenarios.WEIGHTS)
    for index, picture in enumerate(scenarios.PIXELS):
        Image.fromarray(picture).save(FILES / "images" / f"{index}.png")
    write_onnx(FILES / "net.onnx")
    # A user's copy of a config, which imports its neighbours relatively.
    for name in ("mnist", "ablation"):
        shutil.copy(f"configs/{name}.py", FILES / f"copied_{name}.txt")


def write_runs():
    scenarios.write_digits(FILES / "digits")
    groups = [[[*command, f"--workdir={name}"]] for name, command in scenarios.RUNS.items()]
    for [outcome] in run_groups(Path.cwd(), groups, FILES):
        assert outcome.code == 0, outcome.output
    for folder in (FILES / "digits", *FILES.glob("*/tensorboard")):
        shutil.rmtree(folder)
    for file in (*FILES.glob("*/.lock"), *FILES.glob("*/*.png")):
        if file.parent.name != "images":
            file.unlink()
    for file in FILES.rglob("commit_success.txt"):
        file.write_text("")  # Orbax notes the absolute path here, and never reads it.


def record_steps():
    steps = {}
    for name in scenarios.OPTIMIZERS:
        steps[f"first/{name}"], state = scenarios.take_steps(name, scenarios.first_state(name))
        zo.save_state(FILES / "states" / f"{name}.safetensors", state)
        steps[f"resumed/{name}"], _ = scenarios.take_steps(name, state)
    for driver, cases in (
        (scenarios.minimize, scenarios.MINIMIZATIONS),
        (scenarios.attack, scenarios.ATTACKS),
    ):
        for name, compiled in cases:
            for field, value in driver(name, compiled).items():
                steps[f"{driver.__name__}/{name}/{compiled}/{field}"] = value
    digits = zo.data.load_dataset("mnist", "test", source="embedded").images[:3] / np.float32(255)
    steps["victim"] = load_victim(FILES / "train_victim" / "victim.safetensors")(digits)
    np.savez_compressed(scenarios.RECORDED / "steps.npz", **steps)


if __name__ == "__main__":
    shutil.rmtree(FILES, ignore_errors=True)
    write_inputs()
    write_runs()
    record_steps()
