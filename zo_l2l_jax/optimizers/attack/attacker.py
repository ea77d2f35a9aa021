"""What the attackers have in common: their options, their inputs and what they are told.

Each searches among *unit images*: float32, H x W x C, in [0, 1]. This file converts between those
and the user's own arrays, which keep their shape, their dtype and their range.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.network import Params
from zo_l2l_jax.core.optimizer import Needs, Optimizer, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.core.trees import as_floats, is_traced
from zo_l2l_jax.inputs.domain import Domain

_SLACK = 1e-3  # Resizing leaves values up to about this share of the range outside it.


@dataclasses.dataclass(frozen=True, eq=False)
class Attacker(abc.ABC):
    """A search among unit images, with its weights and options, for inputs of one domain."""

    params: Params | None
    options: Options
    domain: Domain

    needs: ClassVar[Needs]
    usual_norm: ClassVar[str]
    num_points: ClassVar[int] = 1

    @abc.abstractmethod
    def init(self, key: jax.Array, clean: jax.Array) -> Any:
        """The state of an attack on `clean`."""

    @abc.abstractmethod
    def ask(self, state: Any) -> tuple[jax.Array, Any]:
        """The next queries, each of which the domain can hold, and the state."""

    @abc.abstractmethod
    def tell(self, state: Any, feedback: Any) -> Any:
        """Takes in the queries' margins, as queries x rivals, or whether each fooled the model."""

    def with_x(self, state: Any, x: jax.Array) -> Any:
        return state._replace(x=x)

    @property
    def threat(self) -> Threat:
        return self.options.threat(self.usual_norm)

    def limits(self, clean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest that each value of a query may be."""
        return self.options.attacked.limits or self.domain.limits(clean)

    def allowed(self, query: jax.Array, clean: jax.Array) -> jax.Array:
        """A query within the radius, which rounding to a dtype of few bits will not take out."""
        if self.domain.dtype.itemsize >= 4:
            return query
        return self.domain.snap_towards(query[None], clean)[0]


def factory(kind: type[Attacker]) -> Callable[..., Optimizer]:
    """The function that makes optimizers of this kind."""

    @memoized
    def make(
        params: Params | None,
        *,
        norm: str | None = None,
        epsilon: float | None = None,
        max_evals: int | None = None,
        bounds: Any = None,
        levels: int | None = None,
    ) -> Optimizer:
        """An attacker on one H x W x C image, or one vector of features.

        Args:
          params: trained weights, or None for the hand-set rules that they correct.
          norm: measures the distortion, as a share of the bounds' range: "l1", "l2" or "linf".
          epsilon: the most distortion that counts as a success.
          max_evals: the queries to plan for.
          bounds: `(low, high)`; by default 0..255 for uint8, and 0..1 for any other dtype.
          levels: how many evenly spaced values a query may take; by default any of its dtype.
        """
        options = Options.read(
            norm=norm, epsilon=epsilon, max_evals=max_evals, bounds=bounds, levels=levels
        )
        return configured(functools.partial(_build, kind, params), kind.needs, options)

    return make


def _build(kind: type[Attacker], params: Params | None, options: Options) -> Optimizer:
    if options.bounds is not None and options.attacked.limits is not None:
        raise InputError("This attacker has bounds of its own. Give them to zo.attack instead.")
    fit = functools.partial(_fitted, kind, params, options)
    init, ask, tell = (functools.partial(part, fit) for part in (_init, _ask, _tell))
    return Optimizer(init, ask, tell, kind.num_points)


def _fitted(kind: type[Attacker], params: Params | None, options: Options, x: Any) -> Attacker:
    """The attacker for inputs like `x`."""
    if x.dtype == np.uint8:
        options = Options(bounds=(0, 255), levels=256) | options
    floats = x.astype(jnp.result_type(x.dtype, jnp.float32))
    sides = options.box(x if jnp.issubdtype(x.dtype, jnp.floating) else floats) or (0, 1)
    if not is_traced(sides) and not np.isfinite(np.asarray(sides, float)).all():
        raise InputError("An attacker needs finite bounds. Give bounds=(low, high).")
    low, high = (jnp.full_like(floats, side) for side in sides)
    return kind(params, options, Domain(low, high, x.dtype, channels_first=False))


def _init(fit: Callable[[Any], Attacker], key: jax.Array, x0: Any) -> Any:
    if not isinstance(x0, np.ndarray | jax.Array | list) or jnp.asarray(x0).ndim not in (1, 3):
        raise InputError(
            f"An attacker takes one H x W x C image or one vector, not shape "
            f"{jax.tree.map(np.shape, x0)}. Reshape it, or attack a batch with jax.vmap."
        )
    x = jnp.asarray(x0)
    x = x if x.dtype == np.uint8 else as_floats(x)
    attacker = fit(x)
    clean = attacker.domain.to_unit(x)
    _check_radius(attacker.threat)
    if not is_traced(clean):
        top = attacker.domain.limits(clean)[1]
        if not jnp.all((clean >= -_SLACK) & (clean <= top + _SLACK)):
            raise InputError(
                f"x0 runs from {x.min()} to {x.max()}, outside the bounds, which are 0..1 by "
                "default. Give bounds=(low, high) to zo.pretrained."
            )
    return attacker.with_x(attacker.init(key, clean), x)


def _check_radius(threat: Threat) -> None:
    norm, spacing, radius = threat
    if radius is None or is_traced(threat):
        return
    if radius < (1 - _SLACK) * spacing or (norm.name == "linf" and radius > 1):
        raise InputError(
            f"epsilon is {radius}, which allows {'any' if radius > 1 else 'no'} change. Give it as "
            "a share of the bounds' range, such as 8 / 255 for 8 of 255 levels."
        )


def _ask(fit: Callable[[Any], Attacker], state: Any) -> tuple[jax.Array, Any]:
    attacker = fit(state.x)
    queries, asked = attacker.ask(attacker.with_x(state, attacker.domain.to_unit(state.x)))
    return _from_unit(attacker.domain, queries), attacker.with_x(asked, state.x)


def _tell(fit: Callable[[Any], Attacker], state: Any, feedback: Any) -> Any:
    attacker = fit(state.x)
    if attacker.options.attacked.has_surrogate:
        feedback = _checked(attacker, feedback[0]), feedback[1]
    else:
        feedback = _checked(attacker, feedback)
    before = attacker.domain.to_unit(state.x)
    told = attacker.tell(attacker.with_x(state, before), feedback)
    # Converting a point that has not moved there and back would let its rounding errors add up.
    moved = _from_unit(attacker.domain, told.x[None])[0]
    return attacker.with_x(told, jnp.where(jnp.all(told.x == before), state.x, moved))


def _from_unit(domain: Domain, queries: jax.Array) -> jax.Array:
    values = domain.spread(queries)
    return domain.clip(values.round() if domain.is_integer else values)


def _checked(attacker: Attacker, feedback: Any) -> jax.Array:
    told, count = jnp.asarray(feedback), attacker.num_points
    found = f"tell got {told.dtype} values of shape {told.shape}."
    if attacker.needs.feedback == "labels":
        if told.shape != (count,) or told.dtype != bool:
            raise InputError(
                f"{found} Give a boolean for each point, of shape ({count},), that says whether "
                "it fooled the model."
            )
        return told
    if told.shape[:1] != (count,) or told.ndim > 2 or told.size == 0 or told.dtype == bool:
        raise InputError(
            f"{found} Give margins, the true class's score minus a rival's: one row for each of "
            f"the {count} points, with one column for each rival class."
        )
    return told.astype(jnp.float32).reshape(count, -1)
