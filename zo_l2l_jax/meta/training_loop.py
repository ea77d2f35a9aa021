"""The loop under all training: it drops bad rounds, and keeps the state that validates best."""

import dataclasses
import math
import operator
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Metrics = Mapping[str, Any]


@dataclasses.dataclass
class Progress:
    """How far a training has come. It is changed in place, so an interruption loses nothing."""

    state: Any
    best: Any
    best_score: Any = math.inf
    best_round: int = 0
    rounds_done: int = 0


def training_rounds(
    progress: Progress,
    advance: Callable[[Any, int], tuple[Any, Metrics]],
    *,
    num_rounds: int,
    validate: Callable[[Any], Metrics] | None,
    validate_after: Container[int],
    is_better: Callable[[Any, Any], Any] = operator.lt,
) -> Iterator[tuple[Metrics | None, Metrics]]:
    """Trains on from `progress`, and yields each round's metrics and those of its validation.

    Args:
      progress: is brought up to date before each yield.
      advance: `(state, index) -> (state, metrics)`. A round that gives anything non-finite is
        dropped, and its metrics are None.
      num_rounds: the rounds in all, those already done included.
      validate: `state -> metrics`, with a "score". Without it, the last state counts as the best.
      validate_after: the numbers of rounds after which to validate.
      is_better: whether a score beats the best so far. By default the lower one does.
    """
    for done in range(progress.rounds_done + 1, num_rounds + 1):
        candidate, metrics = advance(progress.state, done - 1)
        is_sound = _is_finite((candidate, metrics))
        progress.state, progress.rounds_done = candidate if is_sound else progress.state, done
        validation: Metrics = {}
        if validate is None:
            progress.best, progress.best_round = progress.state, done
        elif done in validate_after:
            validation = validate(progress.state)
            if is_better(validation["score"], progress.best_score):
                progress.best, progress.best_round = progress.state, done
                progress.best_score = validation["score"]
        yield metrics if is_sound else None, validation


def _is_finite(tree: Any) -> bool:
    floats = (x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.floating))
    return all(np.isfinite(leaf).all() for leaf in floats)
