"""Meta-training on a user's own family of problems."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import trange

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.meta.bptt import MetaState, Stage
from zo_l2l_jax.meta.objective import Oracle
from zo_l2l_jax.meta.stages import Advance, train_in_stages, validation_score
from zo_l2l_jax.optimizers.paper.aliases import zo_lstm
from zo_l2l_jax.optimizers.paper.queries import as_floats
from zo_l2l_jax.pretrained.format import save_weights
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.tasks.base import FunctionTask
from zo_l2l_jax.tasks.trajectory import Recipe, rollouts

_VALIDATIONS_PER_STAGE = 10


@dataclasses.dataclass(frozen=True)
class MetaTrainResult:
    """A trained ZO-LSTM: `zo_lstm(params, **settings)`."""

    params: dict[str, Any]
    settings: dict[str, Any]

    @property
    def optimizer(self) -> Optimizer:
        """The optimizer, ready for `minimize` or for ask and tell."""
        return zo_lstm(self.params, **self.settings)

    def save(self, path: PathLike) -> None:
        """Writes a weights file that `pretrained` reads."""
        save_weights(path, self.params, kind="zo_lstm", settings=self.settings)


def meta_train(
    loss: Callable[[Any, Any, jax.Array], jax.Array],
    x0: Any,
    problems: Any,
    validation_problems: Any,
    *,
    num_episodes: tuple[int, int] = (100, 50),
    num_steps: int = 200,
    unroll: int = 20,
    batch_size: int = 4,
    learning_rate: float = 0.01,
    gradient: str = "autodiff",
    init: PathLike | None = None,
    seed: int = 0,
    progress: bool = False,
    **settings: Any,
) -> MetaTrainResult:
    """Trains a ZO-LSTM in the paper's two stages, keeping the weights that validate best.

    Args:
      loss: `(x, problem, key) -> scalar`, traceable by JAX. All queries of a step get the same
        `key`, so a stochastic loss draws one minibatch for them.
      x0: the pytree that every trajectory starts from.
      problems: a pytree of arrays whose leading axis runs over the training problems.
      validation_problems: other problems in the same form. They are run with real queries.
      num_episodes: for the UpdateRNN, then for the QueryRNN. 0 skips a stage.
      num_steps: a trajectory's length.
      unroll: the steps between updates of the weights.
      batch_size: the problems in an episode.
      learning_rate: Adam's at the start of each stage.
      gradient: "autodiff", or "coordinatewise" if JAX cannot differentiate `loss`.
      init: the shipped name or the file of a ZO-LSTM to fine-tune.
      seed: fixes the whole run.
      progress: whether to show a progress bar.
      **settings: the keywords of `zo_lstm`. Set `update_scale` near the size of a good step.
    """
    params: dict[str, Any] = {}
    if init is not None:
        _, params, stored = optimizer_weights(init, "zo_lstm")
        settings = {**stored, **settings}
    elif num_episodes[0] < 1:
        raise InputError("There is no UpdateRNN to build on. Give it episodes, or give init.")
    _count(problems)
    run_ids = np.arange(_count(validation_problems))[:, None] * np.array([[1, 0]])
    task = FunctionTask(loss, as_floats(x0))

    def score(params: dict[str, Any]) -> float:
        recipe = Recipe.of(zo_lstm, params=params, **settings)
        reports = rollouts(recipe, task, validation_problems, seed, run_ids, num_steps=num_steps)
        return validation_score(reports["loss"])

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
            if is_due and (current := score(state.params)) < best_score:
                best, best_score = state, current
        if best_score == math.inf:
            raise InputError("The validation loss was never finite. Check the loss and its scale.")
        return best

    oracle = Oracle(gradient, real_queries=gradient != "autodiff")
    sizes = (learning_rate, batch_size, num_steps, unroll)
    stages = [
        Stage(network, tuple(settings.items()), episodes, *sizes, oracle=oracle)
        for network, episodes in zip(("update", "query"), num_episodes, strict=True)
    ]
    return MetaTrainResult(train_in_stages(stages, params, task, problems, seed, loop), settings)


def _count(problems: Any) -> int:
    lengths = {np.shape(leaf)[0] if np.ndim(leaf) else 0 for leaf in jax.tree.leaves(problems)}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"The problems' arrays have leading axes of {sorted(lengths)}. "
            "Stack the problems, so that every array has one row for each."
        )
    return lengths.pop()
