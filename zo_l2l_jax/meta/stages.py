"""Stages in turn, such as the paper's: the UpdateRNN first, then the QueryRNN on top of it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from zo_l2l_jax.meta.bptt import MetaState, Stage
from zo_l2l_jax.tasks.base import Task

Advance = Callable[[MetaState, int], tuple[MetaState, dict[str, jax.Array]]]
# Calls `advance` for each episode of the stage, and returns the state that validated best.
Loop = Callable[[Stage, MetaState, Advance], MetaState]


def train_in_stages(
    stages: Sequence[Stage],
    params: dict[str, Any],
    task: Task,
    problems: Any,
    seed: int,
    loop: Loop,
) -> dict[str, Any]:
    """Runs the stages in turn from `params`, which may be empty, and returns the new weights."""

    def advance(stage: Stage, key: jax.Array, state: MetaState, episode: int) -> Any:
        return stage.episode(state, task, problems, jax.random.fold_in(key, episode))

    problems = jax.device_put(problems)
    for index, stage in enumerate(stages):
        if stage.num_episodes > 0:
            init_key, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
            best = loop(stage, stage.init(init_key, params), functools.partial(advance, stage, key))
            params = {**params, **best.params}
    return params
