"""Our minimizers beside their peers on COCO's functions.

python -m benchmarks.coco --study=cma --workdir=DIR

Each run's best value is kept in DIR, so a study resumes, and studies share their runs. After
a change to a solver, delete its folder there.
"""

import itertools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.stats
from absl import app, flags
from tqdm import tqdm

from benchmarks.minimize.coco_solvers import SOLVERS, Budgeted, best_value
from benchmarks.minimize.runs import markdown
from zo_l2l_jax.core.files import local_path, write_atomically
from zo_l2l_jax.runtime.program import one_line_errors

FORMAT_VERSION = 1
FUNCTIONS = range(1, 25)
# COCO's own five groups.
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "rugged, with a trend": range(15, 20),
    "rugged, without": range(20, 25),
}
# COCO counts a problem as solved within this distance of its optimum.
_TIE = 1e-8


class Study(NamedTuple):
    """Every function at each of these dimensions and instances. The first solver is ours."""

    solvers: tuple[str, ...]
    dimensions: tuple[int, ...]
    instances: tuple[int, ...] = (1,)
    budget: int = 4200


class Case(NamedTuple):
    function: int
    dimension: int
    instance: int
    budget: int


_PEERS = ("general", "diagonal_cma", "lbfgsb", "tuned_zo_adam", "learned_es", "ngopt")
STUDIES = {
    "cma": Study(_PEERS[:2], (80, 160, 320, 640), (1, 2, 3)),
    "peers": Study(_PEERS, (80, 320)),
    "long": Study(_PEERS[:3], (80,), budget=42_000),
    "small": Study(("quadratic", "quadratic_untrained", "general", "full_cma"), (10,), (1, 2)),
    "learned": Study(
        ("general", "general_untrained", "diagonal_cma", "evolution_transformer"), (80,)
    ),
}


def run_case(workdir: Path, solver: str, case: Case) -> float:
    """Returns the solver's best value on one case, from the folder if it is there."""
    path = workdir / solver / "f{}_d{}_i{}_n{}.json".format(*case)
    if not path.exists():
        import cocoex

        suite = cocoex.Suite(
            "bbob" if case.dimension <= 40 else "bbob-largescale",
            f"instances: {case.instance}",
            f"dimensions: {case.dimension} function_indices: {case.function}",
        )
        fun = Budgeted(suite[0], case.dimension, case.budget)
        best = best_value(solver, fun, seed=100 * case.function + case.instance)
        record = {"format_version": FORMAT_VERSION, "best": best}
        write_atomically(path, json.dumps(record).encode())
    return json.loads(path.read_bytes())["best"]


def report(solvers: tuple[str, ...], cases: list[Case], values: np.ndarray) -> str:
    """Tables in Markdown, given the best value of each case (row) and solver (column)."""
    gaps = values - values.min(axis=1, keepdims=True)
    ranks = scipy.stats.rankdata(np.where(gaps < _TIE, 0, gaps), axis=1)
    margins = values[:, 1:] - values[:, :1]
    subsets = {"all": np.ones(len(cases), bool)}
    for dimension in sorted({case.dimension for case in cases}):
        subsets[f"d = {dimension}"] = np.array([case.dimension == dimension for case in cases])
    for name, functions in GROUPS.items():
        subsets[name] = np.array([case.function in functions for case in cases])

    def table(title: str, columns: tuple[str, ...], rows: list[list[str]]) -> str:
        lines = [[name, *row] for name, row in zip(subsets, rows, strict=True)]
        return markdown([title, *columns], lines)

    def score(margin: np.ndarray) -> str:
        won, lost = np.sum(margin > _TIE), np.sum(margin < -_TIE)
        return f"{won}/{len(margin) - won - lost}/{lost} ({won / len(margin):.0%})"

    mean_ranks = [[f"{rank:.2f}" for rank in ranks[rows].mean(axis=0)] for rows in subsets.values()]
    scores = [[score(margin) for margin in margins[rows].T] for rows in subsets.values()]
    parts = [table("Mean rank", solvers, mean_ranks), table("Won/tied/lost", solvers[1:], scores)]
    for solver, margin in zip(solvers[1:], margins.T, strict=True):
        losses = [case.function for case, m in zip(cases, margin, strict=True) if m < -_TIE]
        counts = ", ".join(f"f{f} x{losses.count(f)}" for f in sorted(set(losses)))
        parts.append(f"Lost to {solver} on: {counts or 'none'}")
    return "\n\n".join(parts)


@one_line_errors()
def main(_: list[str]) -> None:
    study, workdir = STUDIES[flags.FLAGS.study], local_path(flags.FLAGS.workdir)
    solvers = tuple(flags.FLAGS.solver or study.solvers)
    grid = itertools.product(study.dimensions, study.instances, FUNCTIONS)
    cases = [Case(function, d, instance, study.budget) for d, instance, function in grid]
    values = [[run_case(workdir, name, case) for case in tqdm(cases, name)] for name in solvers]
    print(report(solvers, cases, np.transpose(values)))


if __name__ == "__main__":
    flags.DEFINE_enum("study", "cma", list(STUDIES), "The cases and the solvers.")
    flags.DEFINE_multi_enum("solver", None, list(SOLVERS), "Replaces the study's solvers.")
    flags.DEFINE_string("workdir", "runs/coco", "Keeps each run's best value.")
    app.run(main)
