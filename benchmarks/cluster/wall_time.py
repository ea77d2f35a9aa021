"""How soon eight workers with uneven run times reach a target, and how busy they are."""

import concurrent.futures
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import zo_l2l_jax as zo
from benchmarks.cluster import problems
from benchmarks.cluster.clock import SIGMA, WORKERS, SimulatedPool
from benchmarks.cluster.solvers import SOLVERS
from benchmarks.minimize.runs import markdown
from zo_l2l_jax.core.files import write_atomically

BUDGET = 800
TARGETS = (1e-3, 1e-2)  # Of the value at the start. A run ends at the first.
_REAL_EVALS, _REAL_SECONDS = 400, 1.0


def race(solver: str, name: str, seed: int) -> dict[str, Any]:
    """The simulated time to each target, and the busy share until the run's last gain or target."""
    problem = problems.load(name, seed)
    moments: list[float] = []
    values: list[float] = []
    first = problem.fun(problem.x0)

    def timed(x: np.ndarray) -> float:
        moments.append(pool.now)
        values.append(problem.fun(x))
        return values[-1]

    with SimulatedPool(seed) as pool:
        SOLVERS[solver][1](problem._replace(fun=timed), pool, BUDGET, TARGETS[0] * first, seed)
    times = [
        np.where(np.array(values) <= share * first, moments, np.inf).min() for share in TARGETS
    ]
    return {"times": times, "busy": pool.busy_share(min(times[0], pool.now)), "end": pool.now}


def tables(solvers: Sequence[str], seeds: Sequence[int], workdir: Path) -> str:
    def kept(solver: str, name: str, seed: int) -> dict[str, Any]:
        path = workdir / solver / f"{name}-{seed}.json"
        if not path.exists():
            write_atomically(path, json.dumps(race(solver, name, seed)).encode())
        return json.loads(path.read_text())

    def cell(runs: list[dict[str, Any]], target: int) -> str:
        median = np.median([run["times"][target] for run in runs])
        return (
            f"{median:.1f}"
            if median < np.inf
            else f"over {min(r['end'] for r in runs if r['times'][target] == np.inf):.0f}"
        )

    names, parts = list(problems.FUNCTIONS), []
    runs = {s: [[kept(s, name, seed) for seed in seeds] for name in names] for s in solvers}
    for target, share in enumerate(TARGETS):
        rows = [[SOLVERS[s][0], *(cell(each, target) for each in runs[s])] for s in solvers]
        parts.append(markdown([f"Time to {share:g}", *map(problems.label, names)], rows))
    shares = [
        [SOLVERS[s][0], f"{np.mean([[r['busy'] for r in each] for each in runs[s]]):.1%}"]
        for s in solvers
    ]
    parts.append(markdown(["Solver", "Busy"], shares))
    if {"asynchronous", "steps"} <= set(solvers):
        ours, steps = (
            np.median([[r["times"][0] for r in each] for each in runs[s]], axis=1)
            for s in ("asynchronous", "steps")
        )
        ratios = ", ".join(f"{ratio:.2f}" for ratio in ours / steps)
        mean = np.exp(np.log(ours / steps).mean())
        parts.append(f"Asynchronous over steps: {ratios}; geometric mean {mean:.2f}")
    return "\n\n".join(parts)


def busy_with_threads(seed: int) -> str:
    """With real sleeping, from the first evaluation's start to the last one's end."""
    problem, rng, spans = problems.load("Powell", seed), np.random.default_rng(seed), []

    def sleepy(x: np.ndarray) -> float:
        start = time.monotonic()
        time.sleep(_REAL_SECONDS * rng.lognormal(0, SIGMA))
        spans.append((start, time.monotonic()))
        return problem.fun(x)

    with concurrent.futures.ThreadPoolExecutor(WORKERS) as pool:
        options: Any = {"bounds": (problems.LOWER, problems.UPPER), "max_evals": _REAL_EVALS}
        zo.minimize(sleepy, problem.x0, executor=pool, asynchronous=True, **options)
    share = np.diff(spans).sum() / (WORKERS * np.ptp(spans))
    return f"Busy with threads that sleep: {share:.1%}, over {len(spans)} evaluations"
