"""The paper's optimizers, each a sampler joined to an update rule."""

from typing import Any

import optax

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.optimizers.paper.samplers import gaussian, query_rnn
from zo_l2l_jax.optimizers.paper.update_rules import update_rnn
from zo_l2l_jax.optimizers.paper.zeroth_order import DEFAULT_MU, zeroth_order


@memoized
def zo_sgd(
    learning_rate: optax.ScalarOrSchedule, *, num_queries: int = 20, mu: float = DEFAULT_MU
) -> Optimizer:
    """ZO-SGD: `x <- x - learning_rate * estimate`. See `zeroth_order` for the arguments."""
    return zeroth_order(optax.sgd(learning_rate), num_queries=num_queries, mu=mu)


@memoized
def zo_signsgd(
    learning_rate: optax.ScalarOrSchedule, *, num_queries: int = 20, mu: float = DEFAULT_MU
) -> Optimizer:
    """ZO-signSGD: `x <- x - learning_rate * sign(estimate)`."""
    return zeroth_order(optax.sign_sgd(learning_rate), num_queries=num_queries, mu=mu)


@memoized
def zo_adam(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: float = 0.9,
    b2: float = 0.996,
    num_queries: int = 20,
    mu: float = DEFAULT_MU,
) -> Optimizer:
    """ZO-Adam: Adam on the estimates, by default with the authors' betas."""
    return zeroth_order(optax.adam(learning_rate, b1, b2), num_queries=num_queries, mu=mu)


@memoized
def zo_lstm(
    params: dict[str, Any],
    *,
    num_queries: int = 20,
    mu: float = DEFAULT_MU,
    query_probability: float = 0.5,
    input_scale: float = 1.0,
    update_scale: float = 1.0,
) -> Optimizer:
    """ZO-LSTM: the QueryRNN chooses where to query, and the UpdateRNN how to move.

    Args:
      params: the weights under "update" and "query". Without the latter, it samples N(0, I).
      num_queries: the directions in each estimate.
      mu: the smoothing parameter.
      query_probability: the paper's p, the chance that a step uses the QueryRNN's prediction.
      input_scale: multiplies the estimate before the LSTMs read it.
      update_scale: the paper's alpha, which multiplies the update.
    """
    scales = {"input_scale": input_scale, "update_scale": update_scale}
    sampler = (
        query_rnn(params["query"], query_probability, **scales) if "query" in params else gaussian()
    )
    update_rule = update_rnn(params["update"], **scales)
    return zeroth_order(update_rule, sampler, num_queries=num_queries, mu=mu)
