"""Truncated backpropagation through time, for one stage of meta-training."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.parallel import map_over_devices
from zo_l2l_jax.meta.designs import Design
from zo_l2l_jax.meta.objective import Oracle, meta_loss, validation_score
from zo_l2l_jax.tasks.base import Task


class MetaState(NamedTuple):
    params: dict[str, Any]  # As the design takes them.
    optimizer_state: optax.OptState


@dataclasses.dataclass(frozen=True)
class Stage:
    """Trains one network of a design, and leaves any other frozen.

    Attributes:
      network: its name. A ZO-LSTM trains "update", with Gaussian directions, and then "query".
      design: makes the optimizer.
      num_episodes: batches of trajectories. The learning rate decays over them.
      learning_rate: Adam's at the start.
      batch_size: the problems in an episode.
      num_steps: a trajectory's length.
      unroll: the steps between updates of the weights.
      penalty_weight: the paper's lambda.
      oracle: how to read the objective.
      chunk_size: the problems that a device vectorizes; by default, what suits the hardware.
    """

    network: str
    design: Design
    num_episodes: int
    learning_rate: float
    batch_size: int = 4
    num_steps: int = 200
    unroll: int = 20
    penalty_weight: float = 0.005
    oracle: Oracle = dataclasses.field(default_factory=Oracle)
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        if min(self.batch_size, self.unroll, self.num_steps) < 1 or self.num_steps % self.unroll:
            raise InputError(
                f"Cannot train on {self.batch_size} problems for {self.num_steps} steps, unrolled "
                f"by {self.unroll}. Give positive counts, with num_steps a multiple of unroll."
            )

    def init(self, key: jax.Array, params: dict[str, Any]) -> MetaState:
        """Starts from `params`, drawing this stage's network if they lack it."""
        params = self.design.first_params(key, self.network, params)
        return MetaState(params, self._adam().init(params[self.network]))

    @functools.partial(jax.jit, static_argnums=0)
    def episode(
        self, state: MetaState, task: Task, problems: Any, key: jax.Array
    ) -> tuple[MetaState, dict[str, jax.Array]]:
        """Runs a batch drawn from `problems`, and updates the weights after each window.

        A non-finite meta-gradient is not hidden: it shows in the returned state.
        """
        choice_key, key = jax.random.split(key)
        batch = self._draw_batch(problems, choice_key)
        start_keys, optimizer_keys, minibatch_keys = jax.random.split(key, (3, self.batch_size))

        def window(carry: Any, steps: jax.Array) -> tuple[Any, Any]:
            (params, adam_state), runs = carry
            (losses, (runs, values)), gradients = map_over_devices(
                self._meta_gradient,
                (params, task, steps),
                (batch, runs, minibatch_keys),
                chunk_size=self.chunk_size,
            )
            gradient = jax.tree.map(lambda leaf: leaf.mean(0), gradients)
            updates, adam_state = self._adam().update(gradient, adam_state)
            params = {**params, self.network: optax.apply_updates(params[self.network], updates)}
            measured = (losses.mean(), values.mean(), optax.tree.norm(gradient))
            return (MetaState(params, adam_state), runs), measured

        starts = jax.vmap(task.start)(batch, start_keys)
        runs = jax.vmap(self.design.differentiated(state.params).init)(optimizer_keys, starts)
        windows = jnp.arange(1, self.num_steps + 1).reshape(-1, self.unroll)
        (state, _), (losses, values, norms) = jax.lax.scan(window, (state, runs), windows)
        metrics = {"meta_loss": losses.sum(), "final_loss": values[-1], "gradient": norms.mean()}
        return state, metrics

    def score(self, losses: Any) -> Any:
        """What a checkpoint is chosen by, given losses whose last axis runs over the steps."""
        return validation_score(losses)

    def _draw_batch(self, problems: Any, key: jax.Array) -> Any:
        count = len(jax.tree.leaves(problems)[0])
        chosen = jax.random.choice(key, count, (self.batch_size,), self.batch_size > count)
        return jax.tree.map(lambda leaf: leaf[chosen], problems)

    def _meta_gradient(self, shared: Any, item: Any) -> Any:
        (params, task, steps), (problem, run, key) = shared, item

        def loss(trained: Any) -> tuple[jax.Array, Any]:
            optimizer = self.design.differentiated({**params, self.network: trained})
            return meta_loss(
                optimizer, task, problem, run, key, steps, self.oracle, self.penalty_weight
            )

        return jax.value_and_grad(loss, has_aux=True)(params[self.network])

    def _num_updates(self) -> int:
        return self.num_episodes * self.num_steps // self.unroll

    def _adam(self) -> optax.GradientTransformation:
        num_updates = max(1, self._num_updates())
        schedule = optax.cosine_decay_schedule(self.learning_rate, num_updates, alpha=0.1)
        return optax.chain(optax.clip(1.0), optax.adam(schedule))
