"""The time that it takes to resume from a long journal."""

import time
from pathlib import Path

import jax
import numpy as np

import zo_l2l_jax as zo
from benchmarks.minimize.runs import markdown

COUNT = 10_000


def _seconds(dimension: int, journal: Path, seed: int) -> list[str]:
    """The function is noisy, so that the search goes on. Its programs are compiled anew."""
    rng = np.random.default_rng(seed)

    def fun(x: np.ndarray) -> float:
        return float(np.log1p((x - 1) ** 2).sum() + rng.normal())

    first = zo.minimize(fun, np.zeros(dimension), max_evals=COUNT, journal=journal)
    jax.clear_caches()
    wall, cpu = time.monotonic(), time.process_time()
    second = zo.minimize(fun, np.zeros(dimension), max_evals=COUNT + 1, journal=journal)
    wall, cpu = time.monotonic() - wall, time.process_time() - cpu
    how = "replayed" if second.nit >= first.nfev else "told at once"
    return [f"{dimension}", f"{first.nfev}", f"{wall:.0f}", f"{cpu:.0f}", how]


def table(seed: int, workdir: Path) -> str:
    rows = [_seconds(dimension, workdir / f"{dimension}.jsonl", seed) for dimension in (4, 40)]
    return markdown(["Variables", "Evaluations", "Seconds", "CPU seconds", "They were"], rows)
