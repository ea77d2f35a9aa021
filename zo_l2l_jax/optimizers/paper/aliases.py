"""The paper's optimizers, each a sampler joined to an update rule."""

import functools
from collections.abc import Callable
from typing import Any

import optax

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.optimizers.paper.queries import DEFAULT_MU
from zo_l2l_jax.optimizers.paper.samplers import Sampler, gaussian, query_rnn
from zo_l2l_jax.optimizers.paper.update_rules import update_rnn
from zo_l2l_jax.optimizers.paper.zeroth_order import joined


@memoized
def zo_sgd(
    learning_rate: optax.ScalarOrSchedule,
    *,
    num_queries: int = 20,
    mu: float = DEFAULT_MU,
    step_size: Any = None,
    bounds: Any = None,
) -> Optimizer:
    """ZO-SGD: `x <- x - learning_rate * estimate`.

    Args:
      learning_rate: a number, or an optax schedule.
      num_queries: the directions in each estimate.
      mu: the smoothing parameter, the length of a query's step along its direction.
      step_size: the unit of the variables: a number, by default 1, or one for each.
      bounds: in any form that `minimize` takes. No query crosses them.
    """
    parts = functools.partial(_with_gaussian, optax.sgd, learning_rate)
    return joined(parts, num_queries, mu, step_size, bounds)


@memoized
def zo_signsgd(
    learning_rate: optax.ScalarOrSchedule,
    *,
    num_queries: int = 20,
    mu: float = DEFAULT_MU,
    step_size: Any = None,
    bounds: Any = None,
) -> Optimizer:
    """ZO-signSGD: `x <- x - learning_rate * sign(estimate)`.

    Args:
      learning_rate: a number, or an optax schedule.
      num_queries: the directions in each estimate.
      mu: the smoothing parameter, the length of a query's step along its direction.
      step_size: the unit of the variables: a number, by default 1, or one for each.
      bounds: in any form that `minimize` takes. No query crosses them.
    """
    parts = functools.partial(_with_gaussian, optax.sign_sgd, learning_rate)
    return joined(parts, num_queries, mu, step_size, bounds)


@memoized
def zo_adam(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: float = 0.9,
    b2: float = 0.996,
    num_queries: int = 20,
    mu: float = DEFAULT_MU,
    step_size: Any = None,
    bounds: Any = None,
) -> Optimizer:
    """ZO-Adam: Adam on the estimates, by default with the authors' betas.

    Args:
      learning_rate: a number, or an optax schedule.
      b1: the decay of the first moment.
      b2: the decay of the second.
      num_queries: the directions in each estimate.
      mu: the smoothing parameter, the length of a query's step along its direction.
      step_size: the unit of the variables: a number, by default 1, or one for each.
      bounds: in any form that `minimize` takes. No query crosses them.
    """
    parts = functools.partial(_with_gaussian, optax.adam, learning_rate, b1, b2)
    return joined(parts, num_queries, mu, step_size, bounds)


@memoized
def zo_lstm(
    params: dict[str, Any],
    *,
    num_queries: int = 20,
    mu: float = DEFAULT_MU,
    query_probability: float = 0.5,
    input_scale: float = 1.0,
    update_scale: float = 1.0,
    step_size: Any = None,
    bounds: Any = None,
) -> Optimizer:
    """ZO-LSTM: the QueryRNN chooses where to query, and the UpdateRNN how to move.

    Args:
      params: the weights under "update" and "query". Without the latter, it samples N(0, I).
      num_queries: the directions in each estimate.
      mu: the smoothing parameter.
      query_probability: the paper's p, the chance that a step uses the QueryRNN's prediction.
      input_scale: multiplies the estimate before the LSTMs read it.
      update_scale: the paper's alpha, which multiplies the update.
      step_size: the unit of the variables: a number, by default 1, or one for each.
      bounds: in any form that `minimize` takes. No query crosses them.
    """
    scales = {"input_scale": input_scale, "update_scale": update_scale}
    parts = functools.partial(_lstms, params, query_probability, **scales)
    return joined(parts, num_queries, mu, step_size, bounds)


def _with_gaussian(rule: Callable[..., Any], *arguments: Any) -> tuple[Any, Sampler]:
    return rule(*arguments), gaussian()


def _lstms(params: dict[str, Any], probability: float, **scales: float) -> tuple[Any, Sampler]:
    sampler = query_rnn(params["query"], probability, **scales) if "query" in params else gaussian()
    return update_rnn(params["update"], **scales), sampler
