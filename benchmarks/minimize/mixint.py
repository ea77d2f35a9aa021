"""`zo.minimize` beside its peers on COCO's bbob-mixint, where four variables in five are integers.

python -m benchmarks.mixint --split=test --workdir=DIR

Each run is kept in DIR, so the benchmark resumes. After a change to a solver, delete its folder.
"""

import itertools
from pathlib import Path

import numpy as np
from absl import app, flags
from tqdm import tqdm

from benchmarks.minimize import runs
from benchmarks.minimize.coco import FUNCTIONS, Case, report
from benchmarks.minimize.mixed_solvers import OURS, SOLVERS, MixedProblem, Variable, mixed_problem
from benchmarks.minimize.s2mpj_problems import SPLITS
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

BUDGET = 100  # Times the number of variables.
TEST_INSTANCE = 1


def load(case: Case) -> MixedProblem:
    import cocoex

    options = f"dimensions: {case.dimension} function_indices: {case.function}"
    function = cocoex.Suite("bbob-mixint", f"instances: {case.instance}", options)[0]
    integers = function.number_of_integer_variables
    kinds = ["integer"] * integers + ["real"] * (case.dimension - integers)
    ranges = zip(kinds, function.lower_bounds.tolist(), function.upper_bounds.tolist(), strict=True)
    return mixed_problem(function, [Variable(*each) for each in ranges])


def run_case(workdir: Path, solver: str, case: Case) -> runs.Run:
    def make() -> runs.Run:
        seed = 100 * case.function + case.instance
        return runs.run(SOLVERS[solver], load(case), case.budget, seed)

    return runs.kept(workdir / solver / "f{}_d{}_i{}_n{}.json".format(*case), make)


@one_line_errors()
def main(_: list[str]) -> None:
    options, workdir = flags.FLAGS, local_path(flags.FLAGS.workdir)
    instances = [TEST_INSTANCE] if options.split == "test" else options.instance
    grid = itertools.product(options.dimension, instances, FUNCTIONS)
    cases = [Case(function, d, instance, BUDGET * d) for d, instance, function in grid]
    values = {
        solver: [run_case(workdir, solver, case)["luckiest"] for case in tqdm(cases, solver)]
        for solver in options.solver
    }
    for first in [solver for solver in values if solver in OURS] or options.solver[:1]:
        solvers = (first, *(solver for solver in values if solver != first))
        tables = report(solvers, cases, np.transpose([values[solver] for solver in solvers]))
        print(f"{runs.LABELS[first]} against the others\n\n{tables}\n")


if __name__ == "__main__":
    flags.DEFINE_enum("split", "development", SPLITS, "The test is instance 1.")
    flags.DEFINE_multi_integer("instance", [2], "The instances for development.", TEST_INSTANCE + 1)
    flags.DEFINE_multi_integer("dimension", [5, 10], "Some of 5, 10, 20, 40, 80 and 160.")
    flags.DEFINE_multi_enum("solver", [*OURS, "cma_with_margin", "tpe"], list(SOLVERS), "Solvers.")
    flags.DEFINE_string("workdir", "runs/mixint", "Keeps each run.")
    app.run(main)
