"""Training a ZO-LSTM, or an optimizer of a user's own design, on the user's family of problems."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import whole_number
from zo_l2l_jax.core.migration import by_path
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.core.trees import PyTree, as_floats
from zo_l2l_jax.meta.bptt import MetaState, Stage
from zo_l2l_jax.meta.designs import Design, LstmDesign, OwnDesign, Params
from zo_l2l_jax.meta.evolution_stage import EvolutionStage
from zo_l2l_jax.meta.objective import Oracle
from zo_l2l_jax.meta.problems import count_stacked
from zo_l2l_jax.meta.result import MetaTrainResult
from zo_l2l_jax.meta.stages import Advance, train_in_stages
from zo_l2l_jax.meta.training_loop import Progress, training_rounds
from zo_l2l_jax.tasks.base import FunctionTask
from zo_l2l_jax.tasks.trajectory import Recipe, rollouts

_VALIDATIONS_PER_STAGE = 10
_USE_EVOLUTION = "Give gradient='evolution', which needs no derivative."


@dataclasses.dataclass
class DesignTraining:
    """One call of `meta_train`, which describes the fields."""

    loss: Callable[[Any, Any, jax.Array], jax.Array]
    x0: Any
    problems: Any
    validation_problems: Any
    num_steps: int
    unroll: int
    batch_size: int
    learning_rate: float
    gradient: str
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        count_stacked(self.problems)
        self._run_ids = np.arange(count_stacked(self.validation_problems))[:, None] * [[1, 0]]
        # The partial is new to JAX, which would otherwise remember the data that the loss read.
        self._task = FunctionTask(functools.partial(self.loss), as_floats(self.x0))

    def lstm(self, params: Params, settings: dict[str, Any], num_episodes: Any) -> MetaTrainResult:
        """Trains the paper's two stages on from `params`, which may be empty."""
        if np.shape(num_episodes) != (2,):
            raise InputError("A ZO-LSTM has two stages. Give num_episodes a pair, as in (100, 50).")
        if not params and num_episodes[0] < 1:
            raise InputError("There is no UpdateRNN to build on. Give it episodes, or give init.")
        design = LstmDesign(tuple(settings.items()))
        stages = [
            self._stage(network, design, episodes, real_queries=self.gradient != "autodiff")
            for network, episodes in zip(("update", "query"), num_episodes, strict=True)
        ]
        return MetaTrainResult(self._train(stages, params), settings)

    def own(
        self, make: Callable[[PyTree], Optimizer] | None, weights: PyTree, num_episodes: Any
    ) -> MetaTrainResult:
        """Trains `weights` in one stage, and returns them as they were unless that helped."""
        if not callable(make) or not jax.tree.leaves(weights):
            raise InputError(
                "Give design= a function from weights to an Optimizer, and weights= its first ones."
            )
        first = {"weights": as_floats(weights)}
        stage = self._stage(
            "weights",
            OwnDesign(make, self._task.x0),
            whole_number("num_episodes", np.sum(num_episodes).item(), 1),
            real_queries=True,
            through_queries=self.gradient == "autodiff",
        )
        first_score = self._score(stage, first)
        if self.gradient != "evolution":
            self._check_derivative(stage, first)
        trained = self._train([stage], first)
        before, after = by_path(first["weights"]), by_path(trained["weights"])
        if still := [f"weights{path}" for path in before if (before[path] == after[path]).all()]:
            advice = "" if self.gradient == "evolution" else f" {_USE_EVOLUTION}"
            warnings.warn(f"No meta-gradient reached {', '.join(still)}.{advice}", stacklevel=3)
        improved = not self._score(stage, trained) >= first_score
        if not improved:
            warnings.warn(
                "No training validated better than the first weights, so those are returned. "
                "Give more episodes, or another learning_rate or gradient.",
                stacklevel=3,
            )
        best = trained if improved else first
        return MetaTrainResult(best["weights"], {}, "design", improved=improved, design=make)

    def _stage(self, network: str, design: Design, num_episodes: int, **oracle: Any) -> Stage:
        sizes = (num_episodes, self.learning_rate, self.batch_size, self.num_steps)
        if self.gradient == "evolution":
            return EvolutionStage(network, design, *sizes, unroll=self.num_steps)
        return Stage(network, design, *sizes, self.unroll, oracle=Oracle(self.gradient, **oracle))

    def _check_derivative(self, stage: Stage, params: Params) -> None:
        """Validation has run the design, so what fails here is its derivative or the loss's."""
        key = jax.random.key(0)
        try:
            jax.eval_shape(stage.episode, stage.init(key, params), self._task, self.problems, key)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise InputError(
                f"JAX cannot differentiate the design or the loss. {_USE_EVOLUTION}"
            ) from error

    def _score(self, stage: Stage, params: Params) -> float:
        recipe, problems = Recipe.of(stage.design, params=params), self.validation_problems
        reports = rollouts(
            recipe, self._task, problems, self.seed, self._run_ids, num_steps=self.num_steps
        )
        return float(stage.score(reports["loss"]))

    def _train(self, stages: list[Stage], params: Params) -> Params:
        return train_in_stages(stages, params, self._task, self.problems, self.seed, self._loop)

    def _loop(self, stage: Stage, state: MetaState, advance: Advance) -> MetaState:
        progress, count = Progress(state, best=state), stage.num_episodes
        rounds = training_rounds(
            progress,
            advance,
            num_rounds=count,
            validate=lambda state: {"score": self._score(stage, state.params)},
            validate_after=range(count, 0, -max(1, count // _VALIDATIONS_PER_STAGE)),
        )
        for metrics, _ in tqdm(rounds, stage.network, count, disable=not self.progress):
            if metrics is None:
                warnings.warn("Dropped an episode with a non-finite meta-gradient.", stacklevel=2)
        if progress.best_score == math.inf:
            raise InputError("The validation loss was never finite. Check the loss and its scale.")
        return progress.best
