"""`zo.minimize` beside its peers on engineering designs with constraints, from ten starts each.

python -m benchmarks.designs --split=test --workdir=DIR
"""

from pathlib import Path

import numpy as np
from absl import app, flags

from benchmarks.minimize import designs_problems, runs
from benchmarks.minimize.constrained import SOLVERS
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

BUDGET = 300
TOLERANCE = 0.01
SEEDS = range(10)


def cost(workdir: Path, solver: str, name: str, seed: int) -> float:
    """The evaluations until a feasible point is within `TOLERANCE` of the known optimum."""

    def make() -> runs.Run:
        problem = designs_problems.load(name, seed)
        return runs.run_constrained(SOLVERS[solver], problem, BUDGET, seed)

    goal = (1 + TOLERANCE) * designs_problems.DESIGNS[name].optimum
    return runs.evaluations_to(goal, runs.kept(workdir / name / solver / f"{seed}.json", make))


@one_line_errors()
def main(_: list[str]) -> None:
    workdir, names = local_path(flags.FLAGS.workdir), designs_problems.NAMES[flags.FLAGS.split]

    def cells(solver: str) -> list[str]:
        costs = np.array([[cost(workdir, solver, name, seed) for seed in SEEDS] for name in names])
        return [f"{x:g}" for each in costs for x in (np.isfinite(each).sum(), np.median(each))]

    columns = [f"{name}, {what}" for name in names for what in ("solved", "median evaluations")]
    rows = [[runs.LABELS[solver], *cells(solver)] for solver in flags.FLAGS.solver]
    print(runs.markdown([f"{len(SEEDS)} starts", *columns], rows))


if __name__ == "__main__":
    flags.DEFINE_enum("split", "development", list(designs_problems.NAMES), "The designs.")
    flags.DEFINE_multi_enum("solver", list(SOLVERS), list(SOLVERS), "The solvers.")
    flags.DEFINE_string("workdir", "runs/designs", "Keeps each run.")
    app.run(main)
