"""`zo.minimize` beside its peers on CUTEst's problems with constraints, as shares solved.

python -m benchmarks.constrained --split=test --workdir=DIR

Each run is kept in DIR, so the benchmark resumes. After a change to a solver, delete its folder.
"""

from pathlib import Path

import jax
import numpy as np
from absl import app, flags
from tqdm import tqdm

from benchmarks.minimize import constrained_problems, runs, s2mpj_problems
from benchmarks.minimize.constrained_peers import CONSTRAINED_PEERS
from benchmarks.minimize.constrained_problems import FEASIBILITY, has_objective
from benchmarks.minimize.ours import OURS
from benchmarks.minimize.runs import Run
from benchmarks.minimize.s2mpj import BUDGET, costs
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

SOLVERS = OURS | CONSTRAINED_PEERS
TOLERANCE = 1e-3

# Runs by solver and problem.
Results = dict[str, dict[str, Run]]


def run_case(workdir: Path, solver: str, name: str) -> Run:
    def make() -> Run:
        problem = constrained_problems.load(name)
        budget = BUDGET * (len(problem.x0) + 1)
        return runs.run_constrained(SOLVERS[solver], problem, budget, runs.seed_of(name))

    return runs.kept(workdir / solver / f"{name}.json", make)


def goal(of_problem: list[Run]) -> float:
    """The value that a feasible point must reach, given every run on the problem.

    It is Moré and Wild's test against the best feasible value, with two changes. An infeasible
    start may lie below that value, so the distance between them counts in either direction. And
    a point gains a little by missing a constraint within `FEASIBILITY`, which must decide nothing.
    """
    best = min((value for run in of_problem for _, value in run["progress"]), default=None)
    if best is None:
        return -np.inf
    distance = np.nan_to_num(abs(of_problem[0]["start_value"] - best), posinf=0)
    return best + max(TOLERANCE * distance, FEASIBILITY * max(1, abs(best)))


def table(results: Results, names: list[str]) -> str:
    """The shares solved, in Markdown, of all these problems and of each kind."""
    goals = {name: goal([by_problem[name] for by_problem in results.values()]) for name in names}
    is_minimized = np.array([has_objective(name) for name in names])
    kinds = {"All": np.ones(len(names), bool), "With an objective": is_minimized}
    kinds["Feasibility alone"] = ~is_minimized
    columns = {
        f"{kind} ({chosen.sum()}), {budget}(d + 1)": (chosen, budget)
        for kind, chosen in kinds.items()
        for budget in (20, BUDGET)
        if chosen.any()
    }

    def row(solver: str) -> list[str]:
        spent = costs({name: results[solver][name] for name in names}, goals)
        shares = (np.mean(spent[chosen] <= budget) for chosen, budget in columns.values())
        seconds = sum(results[solver][name]["cpu_seconds"] for name in names)
        return [runs.LABELS[solver], *(f"{share:.1%}" for share in shares), f"{seconds:.0f}"]

    return runs.markdown(["Solved", *columns, "CPU seconds"], [row(solver) for solver in results])


@one_line_errors()
def main(_: list[str]) -> None:
    options = flags.FLAGS
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # The steps are too short for it.
    workdir = local_path(options.workdir)
    names = constrained_problems.names(options.split, options.max_dimension)
    results: Results = {solver: {} for solver in options.solver}
    for name in tqdm(sorted(names, key=s2mpj_problems.dimension)):
        for solver, by_problem in results.items():
            by_problem[name] = run_case(workdir, solver, name)
    print(table(results, names))


if __name__ == "__main__":
    flags.DEFINE_enum("split", "development", s2mpj_problems.SPLITS, "The half of the problems.")
    flags.DEFINE_multi_enum("solver", list(SOLVERS), list(SOLVERS), "The solvers.")
    flags.DEFINE_integer("max_dimension", 20, "The most variables, counting fixed ones.", 2, 20)
    flags.DEFINE_string("workdir", "runs/constrained", "Keeps each run.")
    app.run(main)
