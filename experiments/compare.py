"""Compares optimizers on any task: `python -m experiments.compare --config=binary`."""

from ml_collections import ConfigDict

from .evaluation import comparison
from .evaluation.problems import load_problems
from .runtime.program import launch
from .runtime.workdir import Workdir


def main(config: ConfigDict, workdir: Workdir) -> None:
    problems = load_problems(config)
    runs = comparison.run_all(config, workdir, problems)
    workdir.write_results(comparison.report(workdir, problems, runs))


if __name__ == "__main__":
    launch(main)
