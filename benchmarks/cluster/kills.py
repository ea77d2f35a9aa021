"""Killing a run at random moments, and resuming it from its journal."""

import collections
import concurrent.futures
import json
import multiprocessing
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import zo_l2l_jax as zo
from benchmarks.cluster import problems
from benchmarks.minimize.runs import markdown

KILLS, BUDGET = 25, 300  # For each mode.
MODES = {
    "One worker": (1, False),
    "Steps of 4": (4, False),
    "Asynchronous, 4": (4, True),
    "A fit": (1, False),
}
_SECONDS = 0.5  # Of an evaluation, on average.
_EVALS_A_LIFE = 3  # On average, so that the run outlasts the kills.


def _run(mode: str, folder: Path | None, seed: int, seconds: float = 0) -> Any:
    """Without a folder, the unbroken run. With one, each call is noted as it begins and ends."""
    (workers, asynchronous), (fun, x0, _) = MODES[mode], problems.load("Rosenbrock", seed)
    rng = np.random.default_rng()

    def noted(x: np.ndarray) -> Any:
        if folder is not None:
            _note(folder / "begun", x)
            time.sleep(rng.uniform(0, 2 * seconds))
            _note(folder / "ended", x)
        return [fun(x), *(x - x0) / 10] if mode == "A fit" else fun(x)

    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        return (zo.least_squares if mode == "A fit" else zo.minimize)(
            noted,
            x0,
            max_evals=BUDGET,
            bounds=(problems.LOWER, problems.UPPER),
            executor=pool if workers > 1 else None,
            asynchronous=asynchronous,
            journal=folder and folder / "journal.jsonl",
        )


def _child(mode: str, folder: Path, seed: int) -> None:
    jax.config.update("jax_compilation_cache_dir", str(folder.parent / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _run(mode, folder, seed, _SECONDS)


def _note(path: Path, x: np.ndarray) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(descriptor, json.dumps(x.tolist()).encode() + b"\n")
    os.close(descriptor)


def _points(path: Path) -> collections.Counter[tuple[float, ...]]:
    lines = map(json.loads, path.read_text().split("\n")[:-1] if path.exists() else [])
    rows = (x if isinstance(x, list) else [x[f"x[{i}]"] for i in range(4)] for x in lines)
    return collections.Counter(map(tuple, rows))


def _row(mode: str, folder: Path, seed: int) -> list[str]:
    folder.mkdir(parents=True)
    context, rng = multiprocessing.get_context("forkserver"), np.random.default_rng(seed)
    context.set_forkserver_preload([__name__])
    begun, journal, kills = folder / "begun", folder / "journal.jsonl", 0
    while kills < KILLS:
        before, saved = _points(begun).total(), _points(journal)
        child = context.Process(target=_child, args=(mode, folder, seed))
        child.start()
        if rng.random() < 0.2:  # While it starts, compiles or replays.
            time.sleep(rng.uniform(0, 2))
        else:
            wanted = before + rng.integers(1, 2 * _EVALS_A_LIFE)
            while child.is_alive() and _points(begun).total() < wanted:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 2 * _SECONDS))
        if not child.is_alive():
            raise RuntimeError(f"The run ended by itself after {kills} kills.")
        child.kill()
        child.join()
        kills += 1
        if saved - _points(journal):
            raise RuntimeError("The journal has lost a line.")
    result, unbroken = _run(mode, folder, seed), _run(mode, None, seed)
    ended, saved = _points(folder / "ended"), _points(journal)
    counts = kills, saved.total(), (_points(begun) - ended).total(), (ended - saved).total()
    is_same = np.array_equal(result.points, unbroken.points) and result.fun == unbroken.fun
    repeats = (ended - collections.Counter(set(ended))).total()
    usual = unbroken.nfev - len(np.unique(unbroken.points, axis=0))
    same = "not promised" if MODES[mode][1] else "yes" if is_same else "no"
    return [mode, *map(str, counts), f"{repeats} ({usual} unbroken)", same]


def table(seed: int, workdir: Path) -> str:
    """`workdir` must be new."""
    columns = ["Mode", "Kills", "Evaluations", "Killed under way", "Ended but lost"]
    columns += ["Points evaluated again", "Ends as the unbroken run"]
    return markdown(columns, [_row(mode, workdir / str(i), seed) for i, mode in enumerate(MODES)])
