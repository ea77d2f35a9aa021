"""Records the files and the first steps of a release. Run it in a checkout of that release:

PYTHONPATH=.:NEW/tests python -m release.record_files
"""

import os
import shutil

import numpy as np
from PIL import Image

import zo_l2l_jax as zo
from tests.attacks.models import write_onnx
from zo_l2l_jax.victims import load_victim

from . import runs, scenarios
from .commands import run_groups
from .releases import RELEASES

RELEASE = RELEASES[zo.__version__]
FILES = RELEASE.files
# The tests' quick compilation, and no fusion of sums, which jaxlib 0.10.2 can get wrong.
_XLA_FLAGS = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_experimental_ynn_fusion_type=-reduce"
)
# The base and the budget of each specialization. A budget under 48 leaves no room for a scout.
_SPECIALIZED = {
    "specialized": ("quadratic", 40),
    "scouting": ("quadratic", 60),
    "scouting_general": ("general", 200),
}


def write_inputs():
    for folder in ("weights", "images"):
        (FILES / folder).mkdir(parents=True)
    for name in RELEASE.weights:
        shutil.copy(f"zo_l2l_jax/pretrained/{name}.safetensors", FILES / "weights")
    for index, picture in enumerate(scenarios.PIXELS):
        Image.fromarray(picture).save(FILES / "images" / f"{index}.png")
    write_onnx(FILES / "net.onnx")
    if "attack_table" in RELEASE.runs:
        write_table()
    if "figure" in RELEASE.runs:
        # A user's copy of a config, which imports its neighbours relatively.
        for name in ("mnist", "ablation"):
            shutil.copy(f"configs/{name}.py", FILES / f"copied_{name}.txt")


def write_table():
    import skl2onnx
    from sklearn import compose, pipeline, preprocessing, tree

    rows = scenarios.table()
    labels = np.where(scenarios.classify_rows(rows), "yes", "no")
    columns = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(), ["job"]), remainder="passthrough"
    )
    model = pipeline.make_pipeline(columns, tree.DecisionTreeClassifier(random_state=0))
    exported = skl2onnx.to_onnx(model.fit(rows, labels), rows[:1])
    (FILES / "tree.onnx").write_bytes(exported.SerializeToString())
    rows.assign(label=labels).to_csv(FILES / "rows.csv", index=False)


def write_specialized_weights(name):
    """The family's solutions lie far apart along a line, so a scout pays."""
    base, max_evals = _SPECIALIZED[name]
    random = np.random.default_rng(0)
    centres = list(scenarios.MINIMUM + random.uniform(-4, 4, (30, 1)) * random.normal(size=6))
    options = {"init": base, "max_evals": max_evals, "max_train_evals": 150 * max_evals}
    result = zo.meta_train(scenarios.valley, scenarios.START, centres[:24], centres[24:], **options)
    assert result.kind == "specialized" and ("scout" in result.params) == ("scouting" in name)
    result.save(FILES / "weights" / f"{name}.safetensors")


def write_runs():
    runs.write_digits(FILES / "digits")
    groups = [[[*runs.RUNS[name], f"--workdir={name}"]] for name in RELEASE.runs]
    for [outcome] in run_groups(groups, FILES):
        assert outcome.code == 0, outcome.output
    for folder in (FILES / "digits", *FILES.glob("*/tensorboard")):
        shutil.rmtree(folder)
    for file in (*FILES.glob("*/.lock"), *FILES.glob("*/*.png"), *FILES.glob("*/*.html")):
        if file.parent.name != "images":
            file.unlink()
    for file in FILES.rglob("commit_success.txt"):
        file.write_text("")  # Orbax notes the absolute path here, and never reads it.


def record_search(name):
    first = scenarios.first_state(name)
    steps = {"start": scenarios.ask(name, first)[0]} if name in scenarios.CORRECTED else {}
    steps["first"], state = scenarios.take_steps(name, first)
    if RELEASE.saves_before_tell:
        steps["pending"], state = scenarios.ask(name, state)
    zo.save_state(FILES / "states" / f"{name}.safetensors", state)
    if RELEASE.saves_before_tell:
        state = scenarios.tell(name, state, steps["pending"])
    if name in scenarios.CHAOTIC:
        steps["resumed_briefly"], _ = scenarios.take_steps(name, state, scenarios.FEW_STEPS)
    steps["resumed"], _ = scenarios.take_steps(name, state)
    return {f"{key}/{name}": points for key, points in steps.items()}


def record_steps():
    steps = {}
    for name in RELEASE.optimizers:
        if name in _SPECIALIZED:
            write_specialized_weights(name)
        steps |= record_search(name)
    for driver, cases in (
        (scenarios.minimize, RELEASE.minimizations),
        (scenarios.attack, RELEASE.attacks),
    ):
        for name, compiled in cases:
            for field, value in driver(name, compiled).items():
                steps[f"{driver.__name__}/{name}/{compiled}/{field}"] = value
    if "train_victim" in RELEASE.runs:
        victim = load_victim(FILES / "train_victim" / "victim.safetensors")
        steps["victim"] = victim(runs.first_digits())
    np.savez_compressed(RELEASE.folder / "steps.npz", **steps)


if __name__ == "__main__":
    os.environ["XLA_FLAGS"] = _XLA_FLAGS
    shutil.rmtree(FILES, ignore_errors=True)
    write_inputs()
    write_runs()
    record_steps()
