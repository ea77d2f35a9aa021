"""Training as the programs do it: resumable, and with curves for TensorBoard."""

import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from tensorboardX import SummaryWriter
from tqdm import tqdm

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.meta.training_loop import Metrics, Progress, training_rounds
from zo_l2l_jax.pretrained.format import save_weights
from zo_l2l_jax.runtime.stopping import Stopped, deferred_sigterm, meet_hosts
from zo_l2l_jax.runtime.workdir import Workdir

from .checkpoints import restore_checkpoint, save_checkpoint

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
    progress, history = Progress(state, best=state), []
    if restored := restore_checkpoint(folder, (state, state)):
        (state, best), record = restored
        history = record["history"]
        progress = Progress(state, best, record["best_score"], record["best_round"], len(history))
    due = {*range(0, num_rounds, validate_every), num_rounds}
    rounds = training_rounds(
        progress, advance, num_rounds=num_rounds, validate=validate, validate_after=due
    )
    meet_hosts()

    with contextlib.ExitStack() as stack:
        stack.enter_context(full_precision())
        should_stop = stack.enter_context(deferred_sigterm())
        log = stack.enter_context(_Curves(workdir, name, history))
        saved_at = time.monotonic()
        bar = tqdm(rounds, name, num_rounds, initial=len(history), disable=log.is_silent)
        for metrics, validation in bar:
            done = progress.rounds_done
            entry = _drop_round(name, done, history) if metrics is None else dict(metrics)
            entry |= {f"validation/{key}": value for key, value in validation.items()}
            history.append({key: float(value) for key, value in entry.items()})
            log.add(done, history[-1])

            stopping = should_stop()
            is_due = time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS or done == 1
            if workdir.is_writer and (stopping or is_due or done == num_rounds):
                record = {"history": history, "best_round": progress.best_round}
                record["best_score"] = float(progress.best_score)
                save_checkpoint(folder, done, (progress.state, progress.best), record)
                saved_at = time.monotonic()
            meet_hosts()  # The writer may have failed.
            if stopping:
                raise Stopped
    return Trained(progress.best, progress.best_round, history)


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
