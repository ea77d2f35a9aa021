"""NIST's certified sums of squares and standard deviations, from both starts of each dataset.

python -m benchmarks.least_squares.certified --data=FOLDER --workdir=DIR

FOLDER holds NIST's 27 files, such as Misra1a.dat. Each run is kept in DIR.
"""

import functools
import warnings
from pathlib import Path

import numpy as np
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.least_squares import nist
from benchmarks.least_squares.__main__ import OURS, Results, run_all, table
from benchmarks.least_squares.peers import PEERS
from benchmarks.least_squares.problems import Problem, from_nist
from benchmarks.minimize.runs import Run, kept
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

BUDGETS = (10, 100)  # Times the number of variables plus one.
BUDGET_OF_THE_SUM = 200  # For `zo.minimize`, which is told only the sum of squares.


def default_calls(folder: Path, problem: Problem) -> Run:
    """Runs both drivers to their end, as a user would."""
    residuals, x0, size = problem.residuals, problem.x0, len(problem.x0) + 1
    dataset = nist.load(folder, problem.name.partition("-")[0])
    with warnings.catch_warnings(action="ignore"):
        fit = zo.least_squares(residuals, x0, max_evals=max(BUDGETS) * size)
        of_sum = zo.minimize(
            lambda x: np.sum(residuals(x) ** 2), x0, max_evals=BUDGET_OF_THE_SUM * size
        )
    # Terms of the same form may have changed places.
    ratios = np.sort(fit.standard_errors) / np.sort(dataset.standard_deviations)
    return {
        "fit": fit.fun,
        "error_of_deviations": float(np.abs(ratios - 1).max()),
        "sum": of_sum.fun,
        "is_noisy": fit.is_noisy or of_sum.is_noisy,
    }


@one_line_errors()
def main(_: list[str]) -> None:
    folder, workdir = local_path(flags.FLAGS.data), local_path(flags.FLAGS.workdir) / "nist"
    problems = list(from_nist(folder))
    results: Results = {}
    calls = []
    for problem in problems:  # One at a time, so that its runs share their program.
        for key, runs in run_all(workdir, [problem], max(BUDGETS), {0.0: OURS | PEERS}).items():
            results.setdefault(key, {}).update(runs)
        make = functools.partial(default_calls, folder, problem)
        calls.append((problem, kept(workdir / "default_calls" / f"{problem.name}.json", make)))
    print(table(results, problems, BUDGETS))
    solved = {p.name: run["error_of_deviations"] for p, run in calls if run["fit"] <= p.goal}
    missed = {name: error for name, error in solved.items() if not error <= 0.01}
    print(f"zo.least_squares returns the certified sum in {len(solved)} runs.")
    print(f"Its standard errors are within 1% in {len(solved) - len(missed)}, but not in {missed}.")
    print(f"zo.minimize returns it in {sum(run['sum'] <= p.goal for p, run in calls)} runs.")
    print(f"Runs called noisy: {sum(run['is_noisy'] for _, run in calls)}")


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "The folder of NIST's files.", required=True)
    flags.DEFINE_string("workdir", "runs/least_squares", "Keeps each run.")
    app.run(main)
