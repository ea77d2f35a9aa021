"""`zo.minimize` beside its peers on a controller, an ODE fit, an F1 score and two designs.

python -m benchmarks.applied --workdir=DIR

The two designs and Py-BOBYQA run when `--task` and `--solver` name them.
"""

from pathlib import Path

import numpy as np
from absl import app, flags

from benchmarks.minimize import applied_problems, runs
from benchmarks.minimize.ours import OURS
from benchmarks.minimize.peers import PEERS, diagonal_cma
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

SOLVERS = OURS | PEERS | {"diagonal_cma": diagonal_cma}
# Each task's budget, and the solvers left out. Those that fit quadratics are too slow at d = 370.
TASKS = {
    "pendulum": (300, ("diagonal_cma",)),
    "lynx_and_hare": (150, ("diagonal_cma",)),
    "fit_metric": (10_000, ("cobyqa", "bobyqa", "lq_cma", "pybobyqa")),
    "coating": (200, ("diagonal_cma",)),
    "dampers": (200, ("diagonal_cma",)),
}
SEEDS = {"development": range(10, 20), "test": range(10)}


def best_value(workdir: Path, task: str, solver: str, seed: int) -> float:
    def make() -> runs.Run:
        problem = getattr(applied_problems, task)(seed)
        return runs.run(SOLVERS[solver], problem, TASKS[task][0], seed)

    return runs.kept(workdir / task / solver / f"{seed}.json", make)["luckiest"]


@one_line_errors()
def main(_: list[str]) -> None:
    workdir, tasks = local_path(flags.FLAGS.workdir), flags.FLAGS.task
    seeds = SEEDS[flags.FLAGS.split]

    def median(task: str, solver: str) -> str:
        if solver in TASKS[task][1]:
            return ""
        return f"{np.median([best_value(workdir, task, solver, seed) for seed in seeds]):.5g}"

    print(f"| Median of the best values | {' | '.join(tasks)} |\n|{'---|' * (1 + len(tasks))}")
    for solver in flags.FLAGS.solver:
        medians = " | ".join(median(task, solver) for task in tasks)
        print(f"| {runs.LABELS[solver]} | {medians} |", flush=True)


if __name__ == "__main__":
    default_solvers = [solver for solver in SOLVERS if solver != "pybobyqa"]
    flags.DEFINE_enum("split", "test", list(SEEDS), "The seeds: 0 to 9 are the test.")
    flags.DEFINE_multi_enum("task", list(TASKS)[:3], list(TASKS), "The tasks.")
    flags.DEFINE_multi_enum("solver", default_solvers, list(SOLVERS), "The solvers.")
    flags.DEFINE_string("workdir", "runs/applied", "Keeps each run.")
    app.run(main)
