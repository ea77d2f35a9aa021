"""A stage of meta-training that uses evolution strategies on whole trajectories.

The paper's meta-gradient treats the gradient estimates as constants, so it cannot see that a large
step spoils later ones. This one sees all that a change of the weights does to a run.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from zo_l2l_jax.core.parallel import map_over_devices
from zo_l2l_jax.meta.bptt import MetaState, Stage
from zo_l2l_jax.meta.evolution import evolution_gradient
from zo_l2l_jax.tasks.base import Task
from zo_l2l_jax.tasks.trajectory import rollout


@dataclasses.dataclass(frozen=True)
class EvolutionStage(Stage):
    """Updates the weights once an episode. It uses neither `unroll`, the penalty nor the oracle.

    Attributes:
      num_pairs: the mirrored perturbations of the weights, on each problem.
      sigma: their size.
      late_weight: the weight of the last tenth of a run, beside 1 for its mean loss.
    """

    num_pairs: int = 8
    sigma: float = 0.05
    late_weight: float = 1.0

    @functools.partial(jax.jit, static_argnums=0)
    def episode(
        self, state: MetaState, task: Task, problems: Any, key: jax.Array
    ) -> tuple[MetaState, dict[str, jax.Array]]:
        """Runs every perturbation on a batch drawn from `problems`."""
        choice_key, key = jax.random.split(key)
        gradients, losses = map_over_devices(
            self._meta_gradient,
            (state.params, task),
            (self._draw_batch(problems, choice_key), jax.random.split(key, self.batch_size)),
            chunk_size=self.chunk_size,
        )
        gradient = jax.tree.map(lambda leaf: leaf.mean(0), gradients)
        updates, adam_state = self._adam().update(gradient, state.optimizer_state)
        trained = optax.apply_updates(state.params[self.network], updates)
        after = MetaState({**state.params, self.network: trained}, adam_state)
        return after, {"meta_loss": losses.mean(), "gradient": optax.tree.norm(gradient)}

    def score(self, losses: Any) -> Any:
        """What both training and validation lower."""
        return losses.mean() + self.late_weight * losses[..., -self.num_steps // 10 :].mean()

    def _meta_gradient(self, shared: Any, item: Any) -> Any:
        (params, task), (problem, key) = shared, item

        def loss(trained: Any, key: jax.Array) -> jax.Array:
            optimizer = self.design({**params, self.network: trained})
            return self.score(rollout(optimizer, task, problem, key, self.num_steps)["loss"])

        # The loss has the user's scale, so no spread of it is negligible.
        tiny = float(jnp.finfo(jnp.float32).tiny)
        return evolution_gradient(
            loss,
            params[self.network],
            key,
            sigma=self.sigma,
            num_pairs=self.num_pairs,
            negligible=tiny,
        )

    def _num_updates(self) -> int:
        return self.num_episodes
