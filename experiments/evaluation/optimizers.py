"""The optimizers that a config can name."""

from typing import Any

import optax
from ml_collections import ConfigDict

import zo_l2l_jax as zo
from zo_l2l_jax.optimizers.attack.min_distortion.optimizer import min_distortion_attacker
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.tasks.trajectory import Recipe

from ..runtime.config import require_positive


def zo_lstm_no_update(
    params: dict[str, Any],
    learning_rate: float,
    query_probability: float,
    input_scale: float,
    update_scale: float,
    **estimator: Any,
) -> zo.Optimizer:
    """ZO-SGD with the QueryRNN."""
    scales = {"input_scale": input_scale, "update_scale": update_scale}
    sampler = zo.query_rnn(params["query"], query_probability, **scales)
    return zo.zeroth_order(optax.sgd(learning_rate), sampler, **estimator)


def zo_lstm_guided_es(
    params: dict[str, Any], alpha: float, input_scale: float, update_scale: float, **estimator: Any
) -> zo.Optimizer:
    """The UpdateRNN with Guided ES in place of the QueryRNN."""
    rule = zo.update_rnn(params["update"], input_scale=input_scale, update_scale=update_scale)
    return zo.zeroth_order(rule, zo.guided_es(alpha), **estimator)


_BASELINES: dict[str, Any] = {
    factory.__name__: factory for factory in (zo.zo_sgd, zo.zo_signsgd, zo.zo_adam, zo.zo_szvr_g)
}
_LEARNED: dict[str, Any] = {
    "zo_lstm": zo.zo_lstm,
    "zo_lstm_finetune": zo.zo_lstm,
    "zo_lstm_no_query": zo.zo_lstm,
    "zo_lstm_no_update": zo_lstm_no_update,
    "zo_lstm_guided_es": zo_lstm_guided_es,
}
ATTACKER = "attacker"


def learned_attacker(params: Any, **options: Any) -> zo.Optimizer:
    """The minimum-distortion attacker, under the name by which its stored chunks are found."""
    return min_distortion_attacker(params, **options)


def make_recipe(config: ConfigDict, name: str, dimension: int, **changes: Any) -> Recipe:
    """The named optimizer at the config's settings, but for `changes`.

    As in the paper, a learning rate is given as `delta`, and is `delta / dimension`.
    """
    require_positive(config, "num_queries", "mu")
    if name == ATTACKER and "attack" in config:
        _, params, settings = optimizer_weights(config.weights.attacker, "attacker")
        return Recipe.of(
            learned_attacker, params=params, **{**settings, "norm": config.attack.norm}
        )
    if name not in _BASELINES | _LEARNED:
        known = ", ".join([*_BASELINES, *_LEARNED, *[ATTACKER] * ("attack" in config)])
        raise zo.InputError(f"No optimizer '{name}'. Choose from {known}.")

    arguments = {"num_queries": config.num_queries, "mu": config.mu}
    if name in _LEARNED:
        arguments |= _learned_arguments(config, name)
    arguments |= {**config.tuned.get(name, {}), **changes}
    if "delta" in arguments:
        arguments["learning_rate"] = arguments.pop("delta") / dimension
    return Recipe.of((_BASELINES | _LEARNED)[name], **arguments)


def _learned_arguments(config: ConfigDict, name: str) -> dict[str, Any]:
    source = config.weights.finetuned if name == "zo_lstm_finetune" else config.weights.zo_lstm
    _, params, settings = optimizer_weights(source, "zo_lstm")
    arguments = {scale: settings.get(scale, 1.0) for scale in ("input_scale", "update_scale")}
    if name in ("zo_lstm_no_query", "zo_lstm_guided_es"):
        return {**arguments, "params": {"update": params["update"]}}
    if name == "zo_lstm_no_update" and "query" not in params:
        raise zo.InputError(f"{source} has no QueryRNN. Train its second stage.")
    if not 0 <= config.query_probability <= 1:
        raise zo.InputError("config.query_probability is a probability. Give it from 0 to 1.")
    return {**arguments, "params": params, "query_probability": config.query_probability}
