"""Optimizers from weights files."""

from typing import Any

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.optimizers.attack.boundary_walk.optimizer import walker
from zo_l2l_jax.optimizers.attack.fixed_radius.optimizer import painter
from zo_l2l_jax.optimizers.attack.min_distortion.optimizer import learned_attacker
from zo_l2l_jax.optimizers.minimize.general.optimizer import general_optimizer
from zo_l2l_jax.optimizers.minimize.quadratic.optimizer import quadratic_optimizer
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame
from zo_l2l_jax.optimizers.minimize.specialized.optimizer import specialized
from zo_l2l_jax.optimizers.minimize.specialized.scout import Scout
from zo_l2l_jax.optimizers.paper.aliases import zo_lstm
from zo_l2l_jax.pretrained import catalog
from zo_l2l_jax.pretrained.format import Weights, load_weights


@memoized
def specialized_optimizer(
    params: dict[str, Any], *, base: str, max_evals: int, learned_start: bool = True, **options: Any
) -> Optimizer:
    """The optimizer of kind `base`, with the weights under "network", a "frame" and a "scout"."""
    if fixed := sorted({"bounds", "step_size"} & set(options)):
        raise InputError(
            f"A specialized optimizer takes no {fixed[0]}. It has learned its step sizes, and "
            "zo.minimize gives it bounds."
        )
    inner, frame = build_optimizer(base, params["network"], options), Frame(**params["frame"])
    scout = Scout(**params["scout"]) if "scout" in params else None
    return specialized(inner, frame, scout, max_evals=max_evals, learned_start=learned_start)


_FACTORIES: dict[str | None, Any] = {
    "zo_lstm": zo_lstm,
    "attacker": learned_attacker,
    "painter": painter,
    "walker": walker,
    "general": general_optimizer,
    "quadratic": quadratic_optimizer,
    "specialized": specialized_optimizer,
}


def pretrained(name: PathLike, **options: Any) -> Optimizer:
    """A trained optimizer.

    Args:
      name: "quadratic" for a function of few variables, "general" for one of many, "attack" for
        any classifier, "painter" to attack within a radius, "walker" to attack by labels, the
        paper's "mnist", "cifar10" or "binary", or the path of a weights file.
      **options: replace stored settings, such as `num_queries` or `mu` of `zo_lstm`.

    Example:
      >>> import zo_l2l_jax as zo
      >>> zo.pretrained("mnist", num_queries=10).num_points
      11
    """
    weights = optimizer_weights(name)
    return build_optimizer(weights.kind, weights.params, {**weights.settings, **options})


def build_optimizer(kind: str | None, params: Any, settings: dict[str, Any]) -> Optimizer:
    """The optimizer that a weights file of this content stands for."""
    return _FACTORIES[kind](params, **settings)


def optimizer_weights(name: PathLike, kind: str | None = None) -> Weights:
    """The weights and settings of a shipped or saved optimizer, optionally of one kind."""
    weights = load_weights(catalog.locate(name, catalog.OPTIMIZERS))
    if weights.kind not in ([kind] if kind else _FACTORIES):
        raise InputError(
            f"{name} holds {weights.kind or 'foreign'} weights, not those of "
            f"{kind or 'an optimizer'}. Give a file written by meta-training."
        )
    return weights
