"""`zo.least_squares` beside DFO-LS and SciPy, as problems solved within budgets of evaluations.

python -m benchmarks.least_squares --problems=more_wild --workdir=DIR

Each run is kept in DIR, so the benchmark resumes. After a change to a solver, delete its folders.
"""

import collections
from pathlib import Path

import numpy as np
from absl import app, flags
from tqdm import tqdm

import zo_l2l_jax as zo
from benchmarks.least_squares import problems as sets
from benchmarks.least_squares.peers import NOISY_PEERS, PEERS, Solver
from benchmarks.least_squares.problems import Problem
from benchmarks.least_squares.runs import kept_run
from benchmarks.minimize.runs import Run
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

BUDGETS = (5, 20)  # Times the number of variables plus one.
NOISE = 0.01

# Runs by noise and solver, and then by problem.
Results = dict[tuple[float, str], dict[str, Run]]


def _ours(problem: Problem, budget: int, seed: int) -> None:
    bounds = (problem.lower, problem.upper)
    zo.least_squares(problem.residuals, problem.x0, bounds=bounds, max_evals=budget, seed=seed)


OURS: dict[str, Solver] = {"zo.least_squares": _ours}


def run_all(
    workdir: Path, problems: list[Problem], budget: int, solvers: dict[float, dict[str, Solver]]
) -> Results:
    """`solvers` are by noise. All settings of a problem run in a row, and share its program."""
    results: Results = collections.defaultdict(dict)
    for problem in tqdm(sorted(problems, key=lambda problem: len(problem.x0))):
        evaluations = budget * (len(problem.x0) + 1)
        for noise, by_name in solvers.items():
            for name, solver in by_name.items():
                run = kept_run(workdir, name, solver, problem, evaluations, noise)
                results[noise, name][problem.name] = run
    return results


def cost(results: Results, key: tuple[float, str], problem: Problem) -> float:
    """The evaluations until the problem is solved, over its number of variables plus one."""
    goal = problem.goal
    if goal is None:
        least = min(runs[problem.name]["progress"][-1][1] for runs in results.values())
        goal = sets.goal_between(float(np.sum(np.square(problem.residuals(problem.x0)))), least)
    counts = (count for count, value in results[key][problem.name]["progress"] if value <= goal)
    return next(counts, np.inf) / (len(problem.x0) + 1)


def table(results: Results, problems: list[Problem], budgets: tuple[int, ...]) -> str:
    """How many problems each solver has solved, in Markdown."""
    lines = [[f"{len(problems)} problems", "Noise", *(f"By {each}(d + 1)" for each in budgets)]]
    lines.append(["---"] * len(lines[0]))
    for noise, name in results:
        costs = np.array([cost(results, (noise, name), problem) for problem in problems])
        shares = (f"{np.sum(costs <= each)} ({np.mean(costs <= each):.0%})" for each in budgets)
        lines.append([name, f"{noise:.0%}", *shares])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


@one_line_errors()
def main(_: list[str]) -> None:
    name, workdir = flags.FLAGS.problems, local_path(flags.FLAGS.workdir)
    problems = list(sets.from_cutest() if name == "cutest" else sets.from_optimagic(name))
    problems = [each for each in problems if len(each.x0) <= flags.FLAGS.most_variables]
    solvers = {0.0: OURS | PEERS, NOISE: OURS | NOISY_PEERS}
    print(table(run_all(workdir / name, problems, max(BUDGETS), solvers), problems, BUDGETS))


if __name__ == "__main__":
    flags.DEFINE_enum(
        "problems",
        "cutest",
        ["cutest", "more_wild", "cartis_roberts"],
        "cutest is for development.",
    )
    flags.DEFINE_integer("most_variables", 100, "Leaves out larger problems.")
    flags.DEFINE_string("workdir", "runs/least_squares", "Keeps each run.")
    app.run(main)
