"""The resumable loop under every training program."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tensorboardX import SummaryWriter
from tqdm import tqdm

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.pretrained.format import save_weights
from zo_l2l_jax.runtime.stopping import Stopped, deferred_sigterm, meet_hosts
from zo_l2l_jax.runtime.workdir import Workdir

from .checkpoints import restore_checkpoint, save_checkpoint

Metrics = Mapping[str, Any]
_SECONDS_BETWEEN_CHECKPOINTS = 30
_MAX_BAD_ROUNDS_IN_A_ROW = 10


class Trained(NamedTuple):
    """The state that validated best (or the last), its round, and every round's metrics."""

    state: Any
    round: int
    history: list[dict[str, float]]


def write_weights(workdir: Workdir, name: str, params: Any, *, kind: str) -> None:
    """Saves a network that has no settings, on the host that writes."""
    if workdir.is_writer:
        save_weights(workdir.path / name, params, kind=kind, settings={})


def run_training(
    workdir: Workdir,
    name: str,
    state: Any,
    advance: Callable[[Any, int], tuple[Any, Metrics]],
    *,
    num_rounds: int,
    validate: Callable[[Any], Metrics] | None = None,
    validate_every: int = 1,
) -> Trained:
    """Trains from the newest checkpoint on, with the same result as an unbroken run.

    Args:
      workdir: receives `checkpoints/<name>` and `tensorboard/<name>`.
      name: this stage of the run.
      state: the initial pytree of arrays.
      advance: `(state, round) -> (state, scalar metrics)`, a pure function. A round that gives
        anything non-finite is reported and dropped.
      num_rounds: the number of calls to `advance`.
      validate: `state -> scalar metrics`; the state with the lowest "score" is kept.
      validate_every: the rounds between validations. The last round is validated too.
    """
    folder = workdir.path / "checkpoints" / name
    best = state
    record: dict[str, Any] = {"history": [], "best_round": 0, "best_score": math.inf}
    if restored := restore_checkpoint(folder, (state, best)):
        (state, best), record = restored
    history = record["history"]
    meet_hosts()

    with contextlib.ExitStack() as stack:
        stack.enter_context(full_precision())
        should_stop = stack.enter_context(deferred_sigterm())
        log = stack.enter_context(_Curves(workdir, name, history))
        saved_at = time.monotonic()
        rounds = range(len(history), num_rounds)
        for index in tqdm(rounds, name, num_rounds, initial=rounds.start, disable=log.is_silent):
            done = index + 1
            candidate, metrics = advance(state, index)
            if _is_finite((candidate, metrics)):
                state, entry = candidate, {key: float(value) for key, value in metrics.items()}
            else:
                entry = _drop_round(name, done, history)

            if validate is None:
                best, record["best_round"] = state, done
            elif done % validate_every == 0 or done == num_rounds:
                entry |= {f"validation/{k}": float(v) for k, v in validate(state).items()}
                if entry["validation/score"] < record["best_score"]:
                    best = state
                    record |= {"best_round": done, "best_score": entry["validation/score"]}
            history.append(entry)
            log.add(done, entry)

            stopping = should_stop()
            is_due = time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS or index == 0
            if workdir.is_writer and (stopping or is_due or done == num_rounds):
                save_checkpoint(folder, done, (state, best), record)
                saved_at = time.monotonic()
            meet_hosts()  # The writer may have failed.
            if stopping:
                raise Stopped
    return Trained(best, record["best_round"], history)


def _is_finite(tree: Any) -> bool:
    floats = (x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.floating))
    return all(np.isfinite(leaf).all() for leaf in floats)


def _drop_round(name: str, number: int, history: list[dict[str, float]]) -> dict[str, float]:
    recent = history[1 - _MAX_BAD_ROUNDS_IN_A_ROW :]
    if sum("dropped" in entry for entry in recent) + 1 == _MAX_BAD_ROUNDS_IN_A_ROW:
        raise InputError(
            f"{name} had a non-finite loss or gradient {_MAX_BAD_ROUNDS_IN_A_ROW} rounds in a "
            "row. Its checkpoints are intact. Lower the learning rate, or check the objective."
        )
    message = f"warning: Round {number} of {name} had a non-finite loss or gradient; dropped."
    tqdm.write(message, file=sys.stderr)
    return {"dropped": 1.0}


class _Curves(contextlib.AbstractContextManager):
    """TensorBoard's curves, written anew from the history so that a resume leaves no gap."""

    def __init__(self, workdir: Workdir, name: str, history: list[dict[str, float]]) -> None:
        self.is_silent = not workdir.is_writer
        folder = workdir.path / "tensorboard" / name
        if workdir.is_writer:
            for earlier in folder.glob("events.out.*"):
                earlier.unlink()
        self._writer = SummaryWriter(str(folder), flush_secs=10, write_to_disk=workdir.is_writer)
        for index, entry in enumerate(history):
            self.add(index + 1, entry)

    def add(self, step: int, entry: dict[str, float]) -> None:
        for tag, value in entry.items():
            self._writer.add_scalar(tag, value, step)

    def __exit__(self, *_: object) -> None:
        self._writer.close()
