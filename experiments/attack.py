"""Compares optimizers at attacking a classifier: `python -m experiments.attack --config=mnist`."""

from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.workdir import Workdir

from .evaluation import comparison
from .evaluation.problems import load_problems
from .evaluation.runs import evaluate
from .plots import images
from .runtime.launch import launch


def main(config: ConfigDict, workdir: Workdir) -> None:
    if "attack" not in config:
        raise InputError("This config describes no attack. Run it with experiments.figure.")
    problems = load_problems(config)
    runs = comparison.run_all(config, workdir, problems)

    trajectories = {}
    for name in runs:
        shown = evaluate(config, workdir, problems.first(1), name, num_trials=1, keep_images=True)
        trajectories[name] = {field: values[0, 0] for field, values in shown.reports.items()}
    picture = images.over_steps(trajectories, problems.stack.label[0])
    workdir.write_bytes("adversarial_images.png", style.to_png(picture))
    workdir.write_results(comparison.report(workdir, problems, runs))


if __name__ == "__main__":
    launch(main)
