"""Training a ZO-LSTM on a user's own family of problems."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import trange

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.trees import as_floats
from zo_l2l_jax.meta.bptt import MetaState, Stage
from zo_l2l_jax.meta.evolution_stage import EvolutionStage
from zo_l2l_jax.meta.objective import Oracle
from zo_l2l_jax.meta.problems import count_stacked
from zo_l2l_jax.meta.result import MetaTrainResult
from zo_l2l_jax.meta.stages import Advance, train_in_stages
from zo_l2l_jax.optimizers.paper.aliases import zo_lstm
from zo_l2l_jax.tasks.base import FunctionTask
from zo_l2l_jax.tasks.trajectory import Recipe, rollouts

_VALIDATIONS_PER_STAGE = 10


def train_lstm(
    loss: Callable[[Any, Any, jax.Array], jax.Array],
    x0: Any,
    problems: Any,
    validation_problems: Any,
    params: dict[str, Any],
    settings: dict[str, Any],
    *,
    num_episodes: tuple[int, int],
    num_steps: int,
    unroll: int,
    batch_size: int,
    learning_rate: float,
    gradient: str,
    seed: int,
    progress: bool,
) -> MetaTrainResult:
    """Trains on from `params`, which may be empty. `meta_train` describes the arguments."""
    if not params and num_episodes[0] < 1:
        raise InputError("There is no UpdateRNN to build on. Give it episodes, or give init.")
    count_stacked(problems)
    run_ids = np.arange(count_stacked(validation_problems))[:, None] * np.array([[1, 0]])
    task = FunctionTask(loss, as_floats(x0))

    def score(stage: Stage, params: dict[str, Any]) -> float:
        recipe = Recipe.of(zo_lstm, params=params, **settings)
        reports = rollouts(recipe, task, validation_problems, seed, run_ids, num_steps=num_steps)
        return float(stage.score(reports["loss"]))

    def loop(stage: Stage, state: MetaState, advance: Advance) -> MetaState:
        best, best_score = state, math.inf
        period = max(1, stage.num_episodes // _VALIDATIONS_PER_STAGE)
        for episode in trange(stage.num_episodes, desc=stage.network, disable=not progress):
            candidate, metrics = advance(state, episode)
            if np.isfinite(list(metrics.values())).all():
                state = candidate
            else:
                warnings.warn("Dropped an episode with a non-finite meta-gradient.", stacklevel=2)
            is_due = (stage.num_episodes - 1 - episode) % period == 0
            if is_due and (current := score(stage, state.params)) < best_score:
                best, best_score = state, current
        if best_score == math.inf:
            raise InputError("The validation loss was never finite. Check the loss and its scale.")
        return best

    sizes = (learning_rate, batch_size, num_steps, unroll)
    stages = [
        _stage_maker(gradient)(network, tuple(settings.items()), episodes, *sizes)
        for network, episodes in zip(("update", "query"), num_episodes, strict=True)
    ]
    return MetaTrainResult(train_in_stages(stages, params, task, problems, seed, loop), settings)


def _stage_maker(gradient: str) -> Callable[..., Stage]:
    if gradient == "evolution":
        return EvolutionStage
    return functools.partial(Stage, oracle=Oracle(gradient, real_queries=gradient != "autodiff"))
