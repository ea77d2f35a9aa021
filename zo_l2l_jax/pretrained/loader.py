"""Optimizers from weights files."""

import difflib
import inspect
from typing import Any

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.optimizers.attack.boundary_walk.optimizer import boundary_walk_attacker
from zo_l2l_jax.optimizers.attack.fixed_radius.optimizer import fixed_radius_attacker
from zo_l2l_jax.optimizers.attack.min_distortion.optimizer import min_distortion_attacker
from zo_l2l_jax.optimizers.attack.portfolio.optimizer import portfolio_attacker
from zo_l2l_jax.optimizers.attack.tabular.optimizer import tabular_attacker
from zo_l2l_jax.optimizers.minimize.general.optimizer import general_optimizer
from zo_l2l_jax.optimizers.minimize.quadratic.optimizer import quadratic_optimizer
from zo_l2l_jax.optimizers.minimize.specialized.optimizer import specialized
from zo_l2l_jax.optimizers.paper.aliases import zo_lstm
from zo_l2l_jax.pretrained import catalog
from zo_l2l_jax.pretrained.format import Weights, load_weights


@memoized
def specialized_optimizer(
    params: dict[str, Any],
    *,
    base: str,
    max_evals: int,
    bounds: Any = None,
    learned_start: bool = True,
    **options: Any,
) -> Optimizer:
    """The optimizer of kind `base`, with the weights under "network", and what it has learned."""
    if "step_size" in options:
        raise InputError("This optimizer has learned its own step sizes. Drop step_size.")
    inner = build_optimizer(base, params["network"], options)
    return specialized(
        inner, params, max_evals=max_evals, bounds=bounds, learned_start=learned_start
    )


_FACTORIES: dict[str | None, Any] = {
    "zo_lstm": zo_lstm,
    "attacker": min_distortion_attacker,
    "painter": fixed_radius_attacker,
    "portfolio": portfolio_attacker,
    "walker": boundary_walk_attacker,
    "general": general_optimizer,
    "quadratic": quadratic_optimizer,
    "specialized": specialized_optimizer,
    "tabular": tabular_attacker,
}
# The shipped files keep the names under which they were released.
_FILES = {"min_distortion": "attack", "fixed_radius": "painter", "boundary_walk": "walker"}
_SYNONYMS = {"max_queries": "max_evals", "num_points": "workers"}


def pretrained(name: PathLike, *, learned: bool = True, **options: Any) -> Optimizer:
    """A trained optimizer.

    Args:
      name: a minimizer: "quadratic" for a function of few variables, or "general" for one of many.
        An attacker that is told scores: "min_distortion", or within a radius "portfolio" or its
        textures alone, "fixed_radius". One that is told labels: "boundary_walk", or "tabular" for
        rows of features. The paper's "mnist", "cifar10" or "binary". Or the path of a weights
        file. "attack", "painter" and "walker" are other names of "min_distortion", "fixed_radius"
        and "boundary_walk".
      learned: False gives the hand-set rule that the weights correct.
      **options: replace stored settings. They have the names and forms of the arguments of
        `minimize` and `attack`, such as `bounds`, `step_size`, `max_evals`, `norm` and `epsilon`.
        An unknown one raises an `InputError` that lists those of this optimizer.

    Example:
      >>> import zo_l2l_jax as zo
      >>> zo.pretrained("mnist", num_queries=10).num_points
      11
    """
    kind, params, stored = optimizer_weights(name)
    settings = _with_usual_names(stored) | _with_usual_names(options)
    if learned:
        return build_optimizer(kind, params, settings)
    if kind == "zo_lstm":
        raise InputError("ZO-LSTM has no hand-set rule. Compare it with zo.zo_adam or zo.zo_sgd.")
    if kind == "specialized":
        kind = settings.pop("base")
    return build_optimizer(kind, None, settings)


def build_optimizer(kind: str | None, params: Any, settings: dict[str, Any]) -> Optimizer:
    """The optimizer that a weights file of this content stands for."""
    settings = _with_usual_names(settings)
    known = _options_of(kind) | (_options_of(settings["base"]) if kind == "specialized" else set())
    if unknown := sorted(set(settings) - known):
        raise InputError(_no_such_option(unknown[0], known - {"base"}))
    return _FACTORIES[kind](params, **settings)


def _with_usual_names(options: dict[str, Any]) -> dict[str, Any]:
    for synonym, name in _SYNONYMS.items():
        if synonym in options and name in options:
            raise InputError(f"{synonym} is another name for {name}. Give only one of them.")
    return {_SYNONYMS.get(name, name): value for name, value in options.items()}


def _options_of(kind: str | None) -> set[str]:
    parameters = inspect.signature(_FACTORIES[kind]).parameters.values()
    return {parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}


def _no_such_option(name: str, known: set[str]) -> str:
    spelled = {usual: f"{usual} (or {synonym})" for synonym, usual in _SYNONYMS.items()}
    listed = ", ".join(spelled.get(option, option) for option in sorted(known | {"learned"}))
    guess = "".join(
        f" Did you mean {close}?" for close in difflib.get_close_matches(name, known, 1)
    )
    return f"This optimizer takes no {spelled.get(name, name)}.{guess} Its options are: {listed}."


def optimizer_weights(name: PathLike, kind: str | None = None) -> Weights:
    """The weights and settings of a shipped or saved optimizer, optionally of one kind."""
    if name == "tabular":
        weights = Weights("tabular", {}, {})
    elif name == "portfolio":
        weights = optimizer_weights("fixed_radius")._replace(kind="portfolio")
    else:
        without_files = "tabular", "portfolio"
        weights = load_weights(catalog.locate(name, catalog.OPTIMIZERS, _FILES, without_files))
    if weights.kind not in ([kind] if kind else _FACTORIES):
        raise InputError(
            f"{name} holds {weights.kind or 'foreign'} weights, not those of "
            f"{kind or 'an optimizer'}. Give a file written by meta-training."
        )
    return weights
