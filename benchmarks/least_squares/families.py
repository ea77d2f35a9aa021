"""What `zo.meta_train(..., least_squares=True)` gains on new members of a family of fits.

python -m benchmarks.least_squares.families --workdir=DIR

Every other solver starts from the median of the training members' solutions, which it gets for
nothing, as it does their spread. DIR keeps the weights and all runs, so the benchmark resumes.
"""

import functools
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.least_squares.families_problems import FITS, Fits
from benchmarks.least_squares.peers import PEERS, Solver
from benchmarks.least_squares.problems import Problem
from benchmarks.least_squares.runs import kept_run
from benchmarks.minimize.runs import FORMAT_VERSION, Run, kept
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

_MAX_EVALS, _BUDGET = 40, 200  # What training plans for, and what every solver may spend.
_CLOSE, _EXACT = 1.05, 1 + 1e-6  # Times the best sum of squares.
_REFERENCE_STARTS = 6
_TRAINED, _UNTRAINED = "Trained", "zo.least_squares"


def train(fits: Fits, path: Path) -> Run:
    started = time.perf_counter(), time.process_time()
    members = fits.members["training"], fits.members["validation"]
    trained = zo.meta_train(
        fits.residuals,
        fits.x0,
        *members,
        max_evals=_MAX_EVALS,
        least_squares=True,
        bounds=fits.bounds,
    )
    trained.save(path)
    return {
        "format_version": FORMAT_VERSION,
        "nfev": trained.nfev,
        "seconds": time.perf_counter() - started[0],
        "cpu_seconds": time.process_time() - started[1],
        "parts": sorted(set(trained.params) - {"network"}),
    }


def references(fits: Fits, split: str) -> Run:
    """The training members' solutions, and each other member's best sum from several of them."""

    def solve(member: Any, x0: np.ndarray) -> Any:
        options = {"bounds": fits.bounds, "x_scale": "jac", "args": (member,), "max_nfev": 200}
        return scipy.optimize.least_squares(fits.residuals, x0, **options)

    def best_sum(member: Any) -> float:
        sums = [np.sum(fits.residuals(x, member) ** 2) for x in solutions]
        starts = [np.median(solutions, axis=0), *solutions[np.argsort(sums)[:_REFERENCE_STARTS]]]
        return min(2 * solve(member, start).cost for start in starts)

    solutions = np.array([solve(member, fits.x0).x for member in fits.members["training"]])
    sums = list(map(best_sum, fits.members[split]))
    return {"format_version": FORMAT_VERSION, "solutions": solutions.tolist(), "sums": sums}


def ours(optimizer: zo.Optimizer | None = None) -> Solver:
    def solve(problem: Problem, budget: int, seed: int) -> None:
        options: dict[str, Any] = {"optimizer": optimizer, "max_evals": budget, "seed": seed}
        bounds = problem.lower, problem.upper
        zo.least_squares(problem.residuals, problem.x0, bounds=bounds, **options)

    return solve


def in_units(solver: Solver, unit: np.ndarray) -> Solver:
    """DFO-LS then takes a first radius of 0.1 units, and SciPy one of 1."""

    def solve(problem: Problem, budget: int, seed: int) -> None:
        lower, upper = ((side - problem.x0) / unit for side in (problem.lower, problem.upper))
        moved = problem._replace(x0=0 * unit, lower=lower, upper=upper)
        residuals = lambda z: problem.residuals(problem.x0 + unit * z)  # noqa: E731
        solver(moved._replace(residuals=residuals), budget, seed)

    return solve


def peers(spread: np.ndarray) -> dict[str, Solver]:
    by_spread = {
        f"DFO-LS, first radius {radius} spreads": in_units(PEERS["DFO-LS"], 10 * radius * spread)
        for radius in (0.1, 0.5, 1)
    }
    return PEERS | by_spread | {"SciPy, x_scale=spread": in_units(PEERS["SciPy"], spread)}


def needed(runs: list[Run], goals: np.ndarray) -> np.ndarray:
    """The evaluations with which each run reached its goal, or infinity."""
    return np.array(
        [
            next((count for count, value in run["progress"] if value <= goal), np.inf)
            for run, goal in zip(runs, goals, strict=True)
        ]
    )


def report(name: str, runs: dict[str, list[Run]], sums: list[float], training: Run) -> float:
    """Prints a row for each solver. Returns the trained one's evaluations over the best peer's."""
    best = np.min([sums, *([run["progress"][-1][1] for run in each] for each in runs.values())], 0)
    columns = f"to 5% | solved by {_MAX_EVALS} | by {_BUDGET} | to 1e-6 | so by {_BUDGET}"
    print(f"{name}, {len(best)} members | {columns}")
    medians = {}
    for solver, each in runs.items():
        close, exact = needed(each, _CLOSE * best), needed(each, _EXACT * best)
        medians[solver] = np.median(close)
        cells = np.sum(close <= _MAX_EVALS), np.sum(close < np.inf), np.median(exact)
        print(solver, medians[solver], *cells, np.sum(exact < np.inf), sep=" | ")
    peer = min(medians[solver] for solver in medians if solver not in (_TRAINED, _UNTRAINED))
    saved = peer - medians[_TRAINED]
    payback = f"after {training['nfev'] / saved:.0f} members" if saved > 0 else "never"
    print(f"{medians[_TRAINED] / peer:.2f} times the best peer's. It pays back {payback}.\n")
    return medians[_TRAINED] / peer


@one_line_errors()
def main(_: list[str]) -> None:
    options, ratios = flags.FLAGS, {}
    for name in options.family:
        fits, folder = FITS[name](), local_path(options.workdir) / name
        path = folder / _TRAINED / "weights.safetensors"
        training = kept(path.with_name("training.json"), functools.partial(train, fits, path))
        print(f"Training on {name}: {training}", flush=True)
        if options.only_train:
            continue
        folder /= options.split
        known = kept(folder / "references.json", functools.partial(references, fits, options.split))
        solutions = np.array(known["solutions"])
        problems = [
            Problem(
                f"{name}-{index}",
                lambda x, member=member, fits=fits: fits.residuals(x, member),  # type: ignore[misc]
                np.median(solutions, axis=0),
                known["sums"][index] * (1 + _EXACT) / 2,
                *fits.bounds,
            )
            for index, member in enumerate(fits.members[options.split])
        ]
        solvers = {_TRAINED: ours(zo.pretrained(path)), _UNTRAINED: ours()}
        runs = {
            solver: [kept_run(folder, solver, solve, each, _BUDGET, 0.0) for each in problems]
            for solver, solve in (solvers | peers(solutions.std(axis=0))).items()
        }
        ratios[name] = report(name, runs, known["sums"], training)
    if lined_up := [ratio for name, ratio in ratios.items() if name != "runoff"]:
        print(f"Where the residuals line up: {np.exp(np.mean(np.log(lined_up))):.2f} on average.")


if __name__ == "__main__":
    flags.DEFINE_multi_enum("family", list(FITS), list(FITS), "The families.")
    flags.DEFINE_enum("split", "test", ["validation", "test"], "The members to compare on.")
    flags.DEFINE_bool("only_train", False, "Whether to stop after training, to time it.")
    flags.DEFINE_string("workdir", "runs/fits", "Keeps the weights and each run.")
    app.run(main)
