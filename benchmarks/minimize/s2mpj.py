"""`zo.minimize` beside its peers on CUTEst's problems, as shares solved and as data profiles.

python -m benchmarks.s2mpj --split=test --workdir=DIR

Each run is kept in DIR, so the benchmark resumes. After a change to a solver, delete its folders.
"""

import functools
import itertools
from pathlib import Path

import jax
import numpy as np
from absl import app, flags
from tqdm import tqdm

from benchmarks.minimize import runs, s2mpj_problems
from benchmarks.minimize.ours import OURS
from benchmarks.minimize.peers import NOISY_PEERS, PEERS
from benchmarks.minimize.runs import LABELS, Run
from zo_l2l_jax.core.files import local_path, write_atomically
from zo_l2l_jax.runtime import plot_style
from zo_l2l_jax.runtime.program import one_line_errors

SOLVERS = OURS | PEERS
NOISES = {"plain": 0.0, "noisy": 0.01}
BUDGET = 100  # Times the number of variables plus one.
TOLERANCES = (1e-3, 1e-5)
NOISY_TOLERANCES = (1e-1, 1e-3, 1e-5)
SLOW_PEERS = ("lq_cma", "pybobyqa")
# Results from the test half's standard starts have been seen, so this seed moves those starts.
TEST_SHIFT = 1

# Runs by setting, solver and problem.
Results = dict[str, dict[str, dict[str, Run]]]


def run_case(workdir: Path, setting: str, solver: str, name: str) -> Run:
    is_test, seed = s2mpj_problems.split_of(name) == "test", runs.seed_of(name)

    def make() -> Run:
        problem = s2mpj_problems.load(name)
        if is_test:
            problem = s2mpj_problems.shifted(problem, runs.seed_of(stem))
        solvers = SOLVERS | NOISY_PEERS if NOISES[setting] else SOLVERS
        budget = BUDGET * (len(problem.x0) + 1)
        return runs.run(solvers[solver], problem, budget, seed, NOISES[setting])

    stem = f"{name}-shift{TEST_SHIFT}" if is_test else name
    return runs.kept(workdir / setting / solver / f"{stem}.json", make)


def goals(results: Results, tolerance: float) -> dict[str, float]:
    """Moré and Wild's test: all but `tolerance` of the way to the best value of any run."""
    best: dict[str, float] = {}
    starts: dict[str, float] = {}
    for by_problem in (each for by_solver in results.values() for each in by_solver.values()):
        for name, run in by_problem.items():
            values = [best.get(name, np.inf), run["returned"], *(v for _, v in run["progress"])]
            best[name], starts[name] = min(values), run["start"]
    # Some problems start at their minimum, and rounding must not decide those.
    return {n: v + max(tolerance * (starts[n] - v), 1e-14 * abs(v)) for n, v in best.items()}


def costs(by_problem: dict[str, Run], goal: dict[str, float]) -> np.ndarray:
    """The evaluations until each problem is solved, over its number of variables plus one."""
    spent = (runs.evaluations_to(goal[n], r) / (r["dimension"] + 1) for n, r in by_problem.items())
    return np.fromiter(spent, float)


def table(results: Results, names: list[str]) -> str:
    """The shares solved, in Markdown, for the solvers that have run all of these problems."""
    goal = functools.cache(functools.partial(goals, results))
    columns = [f"{t:.0e}, {budget}(d + 1)" for budget in (20, BUDGET) for t in TOLERANCES]
    columns += [f"Noisy, {t:.0e}" for t in NOISY_TOLERANCES]
    lines = []

    def plain_shares(solver: str, runs: dict[str, Run]) -> list[float]:
        return [float(np.mean(costs(runs, goal(t)) <= b)) for b in (20, BUDGET) for t in TOLERANCES]

    def noisy_shares(solver: str, runs: dict[str, Run]) -> list[float]:
        """A peer is credited with the better of its own answer and its luckiest draw."""
        answers = ["returned"] if solver in OURS else ["returned", "luckiest"]
        return [
            max(np.mean([run[key] <= goal(t)[n] for n, run in runs.items()]) for key in answers)
            for t in NOISY_TOLERANCES
        ]

    for solver in results["plain"]:
        cells = []
        for setting, shares in (("plain", plain_shares), ("noisy", noisy_shares)):
            if set(names) <= set(found := results[setting][solver]):
                cells += [f"{x:.1%}" for x in shares(solver, {name: found[name] for name in names})]
        if cells:
            lines.append([LABELS[solver], *cells])
    return runs.markdown([f"{len(names)} problems", *columns], lines)


def plot_profiles(results: Results, subsets: dict[str, list[str]]) -> bytes:
    figure, axes = plot_style.new_figure(len(subsets), len(TOLERANCES), sharex=True, sharey=True)
    budgets = np.geomspace(1, BUDGET, 200)
    for row, (title, names) in zip(axes, subsets.items(), strict=True):
        for panel, tolerance in zip(row, TOLERANCES, strict=True):
            goal = goals(results, tolerance)
            for solver, by_problem in results["plain"].items():
                if set(names) <= set(by_problem):
                    spent = costs({name: by_problem[name] for name in names}, goal)
                    style = {"color": "k" if solver in OURS else f"C{list(PEERS).index(solver)}"}
                    style["linestyle"] = ":" if solver == "ours_untrained" else "-"
                    shares = 100 * np.mean(spent <= budgets[:, None], axis=1)
                    panel.semilogx(budgets, shares, label=LABELS[solver], **style)
            panel.set(title=f"{title}, tolerance {tolerance:.0e}", ylim=(0, 100))
        row[0].set_ylabel("Problems solved (%)")
    for panel in axes[-1]:
        panel.set_xlabel("Evaluations / (d + 1)")
    figure.legend(*axes[-1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return plot_style.to_png(figure)


@one_line_errors()
def main(_: list[str]) -> None:
    options = flags.FLAGS
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # The steps are too short for it.
    workdir = local_path(options.workdir)
    names = s2mpj_problems.names(options.split, options.max_dimension)
    sizes = {name: len(s2mpj_problems.load(name).x0) for name in names}
    names.sort(key=sizes.__getitem__)  # Problems of one size share a compiled step.
    small = [name for name in names if sizes[name] <= options.lq_dimension]
    results: Results = {setting: {} for setting in NOISES}
    for name in tqdm(names):
        for solver, setting in itertools.product(options.solver or SOLVERS, NOISES):
            if solver not in SLOW_PEERS or name in small:
                by_solver = results[setting]
                by_solver.setdefault(solver, {})[name] = run_case(workdir, setting, solver, name)
    subsets = {"All problems": names, f"Up to {options.lq_dimension} variables": small}
    pairs = [name for name in names if sizes[name] == 2]
    for title, subset in (subsets | {"Two variables": pairs}).items():
        print(f"{title}\n\n{table(results, subset)}\n")
    write_atomically(workdir / f"{options.split}.png", plot_profiles(results, subsets))


if __name__ == "__main__":
    flags.DEFINE_enum("split", "development", s2mpj_problems.SPLITS, "The half of the problems.")
    flags.DEFINE_multi_enum("solver", None, list(SOLVERS), "By default all.")
    flags.DEFINE_integer("lq_dimension", 10, "The most variables for lq-CMA-ES and Py-BOBYQA.")
    flags.DEFINE_integer("max_dimension", 50, "The most variables, counting fixed ones.", 2, 50)
    flags.DEFINE_string("workdir", "runs/s2mpj", "Keeps each run, and receives the plot.")
    app.run(main)
