"""`zo.minimize` beside Optuna's TPE and random search, tuning real models in 60 trials.

python -m benchmarks.tunings --split=test --workdir=DIR
"""

from pathlib import Path

import numpy as np
from absl import app, flags

from benchmarks.minimize import runs
from benchmarks.minimize.mixed_solvers import OURS, SOLVERS
from benchmarks.minimize.tunings_problems import TUNINGS
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

BUDGET = 60
SEEDS = range(10)  # Of the solvers. The data and the models do not change with them.
_SOLVERS = [*OURS, "tpe", "random"]


def best_value(workdir: Path, split: str, name: str, solver: str, seed: int) -> float:
    def make() -> runs.Run:
        return runs.run(SOLVERS[solver], TUNINGS[split][name](), BUDGET, seed)

    return runs.kept(workdir / name / solver / f"{seed}.json", make)["luckiest"]


@one_line_errors()
def main(_: list[str]) -> None:
    workdir, split = local_path(flags.FLAGS.workdir), flags.FLAGS.split

    def cells(name: str, solver: str) -> list[str]:
        values = [best_value(workdir, split, name, solver, seed) for seed in SEEDS]
        return [f"{np.median(values):.5g}", f"{max(values):.5g}"]

    columns = [f"{name}, {what}" for name in TUNINGS[split] for what in ("median", "worst")]
    rows = [
        [runs.LABELS[solver], *(cell for name in TUNINGS[split] for cell in cells(name, solver))]
        for solver in flags.FLAGS.solver
    ]
    print(runs.markdown([f"Best loss, over {len(SEEDS)} seeds", *columns], rows))


if __name__ == "__main__":
    flags.DEFINE_enum("split", "development", list(TUNINGS), "The models and their data.")
    flags.DEFINE_multi_enum("solver", _SOLVERS, _SOLVERS, "The solvers.")
    flags.DEFINE_string("workdir", "runs/tunings", "Keeps each run.")
    app.run(main)
