"""Samplers: where to query. Each reshapes standard normal noise into query directions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers.paper.lstm import Carry, apply_lstm, check_lstm, initial_carry


class Sampler(NamedTuple):
    """A rule for query directions, on flat vectors.

    Attributes:
      init: `x -> state`.
      sample: `(state, key, noise, hints) -> (directions, state)`. `noise` is standard normal, of
        shape (q, d); the two rows of `hints` are the last gradient estimate and the last update.
    """

    init: Callable[[jax.Array], Any]
    sample: Callable[[Any, jax.Array, jax.Array, jax.Array], tuple[jax.Array, Any]]


def gaussian() -> Sampler:
    """Directions from N(0, I)."""
    return Sampler(lambda x: (), lambda state, key, noise, hints: (noise, state))


def guided_es(alpha: float = 0.5) -> Sampler:
    """Directions from N(0, alpha I + (1 - alpha) U U^T), rescaled to the trace of I.

    The columns of U are an orthonormal basis of the last estimate and the last update.

    Args:
      alpha: the share of the variance that is spread over all directions.
    """

    def sample(state: Any, key: jax.Array, noise: jax.Array, hints: jax.Array) -> tuple[Any, Any]:
        first = _unit(hints[0], hints[0])
        second = _unit(hints[1] - jnp.sum(first * hints[1]) * first, hints[1])
        basis = jnp.stack([first, second])
        guided = jnp.linalg.multi_dot([noise, basis.T, basis], precision="highest")
        trace = alpha * noise.shape[1] + (1 - alpha) * jnp.sum(basis**2)
        directions = alpha**0.5 * noise + (1 - alpha**0.5) * guided
        return directions * jnp.sqrt(noise.shape[1] / trace), state

    return Sampler(lambda x: (), sample)


def _unit(vector: jax.Array, whole: jax.Array) -> jax.Array:
    """`vector` at unit length, or zero if it is only the rounding left over from `whole`."""
    norm = jnp.linalg.norm(vector)
    return vector / jnp.where(norm > 1e-4 * jnp.linalg.norm(whole), norm, jnp.inf)


class QueryRNNState(NamedTuple):
    carry: Carry
    output: jax.Array  # The raw output o, which meta-training penalizes.


def predicted_std(output: jax.Array) -> jax.Array:
    """`|1 + o|`, rescaled to norm sqrt(d) so that directions keep their expected length."""
    std = jnp.abs(1 + output)
    return std / jnp.sqrt(jnp.mean(std**2))


def query_rnn(
    params: dict[str, Any],
    probability: float = 0.5,
    *,
    input_scale: float = 1.0,
    update_scale: float = 1.0,
) -> Sampler:
    """The paper's equation 3: an LSTM predicts each coordinate's standard deviation.

    Args:
      params: the LSTM's weights.
      probability: the chance that a step uses the prediction rather than N(0, I).
      input_scale: multiplies the estimate before the LSTM reads it.
      update_scale: divides the update before the LSTM reads it.
    """
    check_lstm(params, num_inputs=2)

    def init(x: jax.Array) -> QueryRNNState:
        return QueryRNNState(initial_carry(params, x), jnp.zeros_like(x))

    def sample(
        state: QueryRNNState, key: jax.Array, noise: jax.Array, hints: jax.Array
    ) -> tuple[jax.Array, QueryRNNState]:
        inputs = jnp.stack([hints[0] * input_scale, hints[1] / update_scale])
        carry, output = apply_lstm(params, state.carry, jax.lax.stop_gradient(inputs))
        std = jnp.where(jax.random.uniform(key) < probability, predicted_std(output), 1)
        return noise * std[None], QueryRNNState(carry, output)

    return Sampler(init, sample)
