"""`zo.least_squares` on three calibrations, beside peers that are given logarithms by hand.

python -m benchmarks.least_squares.calibrations --workdir=DIR

It prints the median sum of squares after each budget, and how many starts have come within 5% of
the least sum that any run has found. Seeds below 100 are for development.
"""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.least_squares.calibrations_problems import CALIBRATIONS, draw, in_logarithms
from benchmarks.least_squares.peers import PEERS, Solver
from benchmarks.least_squares.problems import Problem
from benchmarks.least_squares.runs import kept_run
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

BUDGETS = (5, 10, 20)  # Times the number of variables plus one.
_NEAR = 1.05


def _ours(problem: Problem, budget: int, seed: int, *, log: bool | None = None) -> None:
    """With the default `log`, a `Real` is just a start and its bounds."""
    x0 = zo.Real(problem.lower, problem.upper, log=log, start=problem.x0)
    zo.least_squares(problem.residuals, x0, max_evals=budget, seed=seed)


SOLVERS: dict[str, Solver] = {
    "zo.least_squares": _ours,
    "zo.least_squares, log=False": functools.partial(_ours, log=False),
    **{f"{name}, logarithms": in_logarithms(solver) for name, solver in PEERS.items()},
    **PEERS,
}


def sums(workdir: Path, solver: str, problem: Problem) -> list[float]:
    """The least sum of squares within each budget."""
    budgets = [each * (len(problem.x0) + 1) for each in BUDGETS]
    progress = kept_run(workdir, solver, SOLVERS[solver], problem, budgets[-1], 0.0)["progress"]
    return [min((sum_ for count, sum_ in progress if count <= b), default=np.inf) for b in budgets]


def table(workdir: Path, name: str, seeds: Sequence[int]) -> Iterator[list[str]]:
    results = {
        solver: np.array([sums(workdir, solver, draw(name, seed)) for seed in seeds])
        for solver in SOLVERS
    }
    least = min(each.min() for each in results.values())
    yield [name, *(f"After {each}(d + 1)" for each in BUDGETS), f"Starts within 5% of {least:.5g}"]
    yield ["---"] * (len(BUDGETS) + 2)
    for solver, each in results.items():
        medians = (f"{median:.5g}" for median in np.median(each, axis=0))
        yield [solver, *medians, f"{np.sum(each[:, -1] <= _NEAR * least)} of {len(seeds)}"]


@one_line_errors()
def main(_: list[str]) -> None:
    seeds = range(flags.FLAGS.first_seed, flags.FLAGS.first_seed + flags.FLAGS.num_seeds)
    for name in CALIBRATIONS:
        for row in table(local_path(flags.FLAGS.workdir), name, seeds):
            print(f"| {' | '.join(row)} |")
        print(flush=True)


if __name__ == "__main__":
    flags.DEFINE_integer("first_seed", 100, "The seed of the first start.")
    flags.DEFINE_integer("num_seeds", 21, "How many starts each solver gets.")
    flags.DEFINE_string("workdir", "runs/calibrations", "Keeps each run.")
    app.run(main)
