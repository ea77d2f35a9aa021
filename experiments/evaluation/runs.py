"""Runs an optimizer on every problem and trial, saving each finished chunk."""

import hashlib
import io
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from zo_l2l_jax.core.files import write_atomically
from zo_l2l_jax.core.parallel import default_chunk_size, fetch
from zo_l2l_jax.runtime.stopping import Stopped, deferred_sigterm, meet_hosts, on_any_host
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.attack import MarginAttack
from zo_l2l_jax.tasks.trajectory import Observer, Recipe, rollouts, rounds_of_steps

from ..runtime.config import require_positive
from .optimizers import ATTACKER, make_recipe
from .problems import Problems

# Part of every chunk's name. Raise it when the stored fields or a run's results change.
CHUNK_FORMAT_VERSION = 1
_MIN_RUNS_PER_CHUNK = 10
Reports = dict[str, np.ndarray]


class Runs(NamedTuple):
    """Measurements of shape (problem, trial, step, ...), and the queries made by each step."""

    reports: Reports
    queries: np.ndarray


def evaluate(
    config: ConfigDict,
    workdir: Workdir,
    problems: Problems,
    name: str,
    *,
    num_trials: int | None = None,
    observe: Observer | None = None,
    keep_images: bool = False,
    **changes: Any,
) -> Runs:
    """Runs the optimizer that the config knows as `name`, with `changes` to its settings."""
    recipe = make_recipe(config, name, problems.dimension, **changes)
    if name == ATTACKER:
        problems = problems._replace(task=MarginAttack(problems.task.victim, **config.attack))
    return run_recipe(
        config, problems, recipe, num_trials, observe, workdir.chunks, name, keep_images
    )


def run_recipe(
    config: ConfigDict,
    problems: Problems,
    recipe: Recipe,
    num_trials: int | None = None,
    observe: Observer | None = None,
    folder: Path | None = None,
    title: str | None = None,
    keep_images: bool = False,
) -> Runs:
    """Runs in chunks, kept in `folder` if there is one, with a progress bar if there is a title."""
    require_positive(config, "num_trials", "num_steps")
    count, num_trials = len(problems.ids), num_trials or config.num_trials
    chunk_size = config.chunk_size or default_chunk_size()
    chunk_size = min(chunk_size, -(-count * num_trials // jax.device_count()))
    width = jax.device_count() * chunk_size
    size = min(-(-_MIN_RUNS_PER_CHUNK // width) * width, count * num_trials)
    options = {"num_steps": config.num_steps, "observe": observe}
    fingerprint = (
        _fingerprint(recipe, problems.task, config.seed, **options) + "+images" * keep_images
    )

    def run_piece(stack: Any, run_ids: np.ndarray, rows: np.ndarray) -> Any:
        """One run for each place on the devices, so that every number of runs shares a program."""
        stack, run_ids = jax.tree.map(lambda leaf: leaf[rows], (stack, run_ids))
        arguments = (recipe, problems.task, stack, config.seed, run_ids)
        reports = rollouts(*arguments, **options, chunk_size=chunk_size, gather=False)
        return {field: v for field, v in reports.items() if keep_images or field != "image"}

    def run_chunk(runs: np.ndarray) -> Reports:
        # A chunk's name is made from a full one, even if it is the short last.
        trials, rows = np.divmod(np.resize(runs, size), count)
        stack = jax.tree.map(lambda leaf: leaf[rows], problems.stack)
        run_ids = np.stack([problems.ids[rows], trials], axis=1)
        path = folder and folder / f"{_digest((stack, run_ids), fingerprint)}.npz"
        reports = _load_chunk(path) if path else {}
        if on_any_host(not reports):
            places = np.resize(np.arange(len(runs)), (-(-len(runs) // width), width))
            pieces = fetch([run_piece(stack, run_ids, rows) for rows in places])
            reports = jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)
            if path and jax.process_index() == 0:
                _save_chunk(path, reports)
        return {field: values[: len(runs)] for field, values in reports.items()}

    meet_hosts()  # A SIGTERM that came earlier need not wait for a chunk.
    chunks, total = [], count * num_trials
    is_silent = title is None or jax.process_index() > 0
    with (
        deferred_sigterm(enabled=bool(folder)) as should_stop,
        tqdm(desc=title, total=total, unit="run", disable=is_silent, leave=False) as bar,
    ):
        for start in range(0, total, size):
            chunks.append(run_chunk(np.arange(start, min(start + size, total))))
            bar.update(min(size, total - start))
            if should_stop():
                raise Stopped

    def gather(*pieces: np.ndarray) -> np.ndarray:
        return (
            np.concatenate(pieces).reshape(num_trials, count, *pieces[0].shape[1:]).swapaxes(0, 1)
        )

    optimizer = recipe.build()
    queries = (rounds_of_steps(optimizer, config.num_steps) + 1) * optimizer.num_points
    return Runs(jax.tree.map(gather, *chunks), queries)


def _fingerprint(
    recipe: Recipe, task: Any, seed: int, num_steps: int, observe: Observer | None
) -> str:
    """Names a chunk by all that decides its content, so a changed weights file is never missed."""
    names = (recipe.factory.__name__, getattr(observe, "__name__", None))
    structure = jax.tree.structure((recipe.arrays, task))
    description = (CHUNK_FORMAT_VERSION, names, recipe.constants, structure, seed, num_steps)
    return _digest((recipe.arrays, task), repr(description))


def _digest(tree: Any, prefix: str) -> str:
    digest = hashlib.sha256(prefix.encode())
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:32]


def _save_chunk(path: Path, reports: dict[str, Any]) -> None:
    content = io.BytesIO()
    np.savez(content, **reports)
    write_atomically(path, content.getvalue())


def _load_chunk(path: Path) -> Reports:
    try:  # Read apart from parsing, since `zipfile` reports a failing disk as damage.
        content = path.read_bytes()
    except FileNotFoundError:
        return {}
    try:
        return dict(np.load(io.BytesIO(content), allow_pickle=False))
    except Exception:  # Damage surfaces as almost any type.
        tqdm.write(f"warning: {path} is damaged, so its runs are repeated.", file=sys.stderr)
        return {}
