"""What `zo.meta_train` gains on new members of a family, beside what a user would do without it.

python -m benchmarks.minimize.families --workdir=DIR

The trained weights and every solver's runs are kept in DIR, so the benchmark resumes.
"""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.minimize import runs
from benchmarks.minimize.families_problems import FAMILIES, Family
from benchmarks.minimize.peers import PEERS, Solver
from benchmarks.minimize.s2mpj_problems import Problem
from zo_l2l_jax.core.files import local_path, write_atomically
from zo_l2l_jax.minimization.choice import default_name
from zo_l2l_jax.runtime import plot_style
from zo_l2l_jax.runtime.program import one_line_errors

_NUM_SOLUTIONS, _NUM_TUNING = 24, 3
_DEFAULT, _TRAINED = "zo.minimize", "Trained"


def train(family: Family, path: Path) -> runs.Run:
    started = time.process_time()
    trained = zo.meta_train(
        family.loss,
        family.x0,
        family.split("training"),
        family.split("validation"),
        init=default_name(len(family.x0), family.max_evals),  # Half the budget might pick another.
        max_evals=family.max_evals // 2,
        max_train_evals=family.max_train_evals,
    )
    trained.save(path)
    seconds = time.process_time() - started
    cost = {"nfev": trained.nfev, "cpu_seconds": seconds}
    return {"format_version": runs.FORMAT_VERSION, "parts": sorted(trained.params), **cost}


def with_optimizer(optimizer: zo.Optimizer | None) -> Solver:
    def solve(problem: Problem, budget: int, seed: int) -> np.ndarray:
        options: dict[str, Any] = {"optimizer": optimizer, "seed": seed}
        return zo.minimize(problem.fun, problem.x0, max_evals=budget, **options).x

    return solve


def from_mean(solver: Solver, mean: np.ndarray, unit: np.ndarray) -> Solver:
    def solve(problem: Problem, budget: int, seed: int) -> None:
        moved = problem._replace(fun=lambda z: problem.fun(mean + unit * z), x0=0 * mean)
        solver(moved, budget, seed)

    return solve


def curves(path: Path, family: Family, solver: Solver, objectives: list[Callable]) -> np.ndarray:
    """The lowest value after each evaluation, with a row for each member."""
    rows = np.full((len(objectives), family.max_evals), np.inf)
    for seed, (row, fun) in enumerate(zip(rows, objectives, strict=True)):
        problem = Problem(fun, family.x0, family.x0 - np.inf, family.x0 + np.inf)
        make = functools.partial(runs.run, solver, problem, family.max_evals, seed)
        for count, value in runs.kept(path / f"{seed}.json", make)["progress"]:
            row[count - 1 :] = value
    return rows


def warm_started(folder: Path, family: Family, names: list[str]) -> dict[str, Solver]:
    """Solvers that start at the mean of some training solutions, with steps tuned on validation."""

    def solve() -> runs.Run:
        some, budget = family.objectives("training")[:_NUM_SOLUTIONS], 3 * family.max_evals
        found = [zo.minimize(fun, family.x0, max_evals=budget).x.tolist() for fun in some]
        return {"format_version": runs.FORMAT_VERSION, "solutions": found}

    solutions = np.array(runs.kept(folder / "solutions.json", solve)["solutions"])
    mean, spread = solutions.mean(axis=0), solutions.std(axis=0)
    tuning, tuned = family.objectives("validation")[:_NUM_TUNING], {}
    for name in names:
        peer = with_optimizer(None) if name == _DEFAULT else PEERS[name]
        choices = [from_mean(peer, mean, unit) for unit in (1 + 0 * mean, spread, spread / 4)]
        ends = [
            curves(folder / "tuning" / f"{name}-{index}", family, each, tuning)[:, -1].prod()
            for index, each in enumerate(choices)
        ]
        tuned[f"{name} from the mean"] = choices[np.argmin(ends)]
    return tuned


def evaluations_to(curve: np.ndarray, goal: float) -> float:
    return float(np.argmax(curve <= goal) + 1) if curve[-1] <= goal else np.inf


def report(name: str, results: dict[str, np.ndarray], training: runs.Run) -> None:
    """`results` has each solver's curves. The goal is the default optimizer's final median."""
    ends = results[_DEFAULT][:, -1]
    goal, budget = np.median(ends), results[_DEFAULT].shape[1]
    print(name, "final median", "evaluations to the goal", "by member", "trained lower", sep=" | ")
    needed = {}
    for solver, rows in results.items():
        median = np.median(rows, axis=0)
        needed[solver] = evaluations_to(median, goal)
        each = np.median(list(map(evaluations_to, rows, ends)))
        lower = f"{np.sum(results[_TRAINED][:, -1] < rows[:, -1])} of {len(rows)}"
        print(solver, f"{median[-1]:.4g}", f"{needed[solver]:g}", f"{each:g}", lower, sep=" | ")
    saved = budget - needed[_TRAINED]
    payback = f"after {training['nfev'] / saved:.0f} problems" if saved > 0 else "never"
    cost = f"{training['nfev']} evaluations and {training['cpu_seconds']:.0f} s of CPU"
    print(f"Training {training['parts']} took {cost}, and pays back {payback}.\n", flush=True)


@one_line_errors()
def main(_: list[str]) -> None:
    options = flags.FLAGS
    workdir = local_path(options.workdir)
    figure, grid = plot_style.new_figure(1, len(options.family), panel=(3.6, 3.6))
    for name, panel in zip(options.family, grid[0], strict=True):
        family, folder = FAMILIES[name](), workdir / name
        path = folder / "weights.safetensors"
        training = runs.kept(folder / "training.json", functools.partial(train, family, path))
        solvers = {_TRAINED: with_optimizer(zo.pretrained(path)), _DEFAULT: with_optimizer(None)}
        solvers |= warm_started(folder, family, options.from_mean) if options.peers else {}
        members = family.objectives(options.split)
        results = {
            solver: curves(folder / options.split / solver, family, solve, members)
            for solver, solve in solvers.items()
        }
        report(name, results, training)
        for solver, rows in results.items():
            panel.semilogy(np.arange(rows.shape[1]) + 1, np.median(rows, axis=0), label=solver)
        panel.set(title=name, xlabel="Evaluations", ylabel="Median of the lowest values")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    write_atomically(workdir / "families.png", plot_style.to_png(figure))


if __name__ == "__main__":
    flags.DEFINE_multi_enum(
        "family", ["fertility", "drone", "binary"], list(FAMILIES), "The families."
    )
    flags.DEFINE_enum("split", "test", ["validation", "test"], "The members to compare on.")
    flags.DEFINE_bool("peers", True, "Whether to run the solvers that start from the mean.")
    flags.DEFINE_list("from_mean", [_DEFAULT, "cobyqa", "cma"], "Those solvers.")
    flags.DEFINE_string("workdir", "runs/families", "Keeps the weights and each run.")
    app.run(main)
