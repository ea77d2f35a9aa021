"""The learned attacker: a score-based search for the least distorted adversarial image.

This file holds the ask/tell interface and the schedule of searches; one search is in
`attacker_search`. See docs/attacker.md for the design.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from zo_l2l_jax.errors import InputError
from zo_l2l_jax.optimizers import attacker_search
from zo_l2l_jax.optimizers.attacker_estimator import NUM_PROBES
from zo_l2l_jax.optimizers.attacker_geometry import Threat
from zo_l2l_jax.optimizers.attacker_network import Params
from zo_l2l_jax.optimizers.attacker_search import Constants, Probes, Search
from zo_l2l_jax.optimizers.base import Optimizer

_NUM_RIVALS = 9  # Gradients are kept for this many classes, those nearest at the start.
_NUM_SEARCHES = 4

T = TypeVar("T")


class AttackerState(NamedTuple):
    """The state of an attack on one image.

    Attributes:
        x: The current centre, H x W x C. The images in the other fields are C x H x W.
        key: The PRNG key.
        clean: The image under attack.
        rivals: The columns of the margins that are followed.
        clean_margins: Their margins at the clean image.
        allowed: Which of them the current search may aim at.
        probes: The queries last asked for.
        search: The current search.
        record: The least distortion at which its centre has been adversarial.
        best: The ended search with the lowest record.
        best_record: That record.
        num_ended: How many searches have ended.
    """

    x: jax.Array
    key: jax.Array
    clean: jax.Array
    rivals: jax.Array
    clean_margins: jax.Array
    allowed: jax.Array
    probes: Probes
    search: Search
    record: jax.Array
    best: Search
    best_record: jax.Array
    num_ended: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Attacker(Optimizer):
    """An optimizer that is told margins, and minimises the distortion by itself.

    `init(key, x0)` takes the clean image, H x W x C in [0, 1], and `ask` returns images
    in that box. `tell(state, margins)` takes the true class's logit minus each rival's,
    of shape (num_points, rivals) or (num_points,); a negative one is a success.
    """

    params: Params | None = dataclasses.field(default=None, repr=False)

    def specialize(self, norm: str = "l1", levels: int | None = None) -> "Attacker":
        """Returns this attacker for another distortion and query grid."""
        return learned_attacker(self.params, norm=norm, levels=levels)


def learned_attacker(
    params: Params | None, *, norm: str = "l1", levels: int | None = None
) -> Attacker:
    """Returns the attacker with the given weights.

    Args:
        params: Meta-trained weights, or None for the same design with hand-set constants.
        norm: The distortion to minimise, "l1" or "l2".
        levels: The number of evenly spaced values that a query may take, such as 256,
            or None for any value in [0, 1].
    """
    if norm not in ("l1", "l2"):
        raise InputError(f"norm is {norm!r}; use 'l1' or 'l2'.")
    if levels is not None and levels < 2:
        raise InputError(f"levels is {levels}; use at least 2, or None for no rounding.")
    threat = Threat(l1=norm == "l1", spacing=1 / (levels - 1) if levels else 0.0)
    return Attacker(
        init=init,
        ask=functools.partial(ask, params, threat),
        tell=functools.partial(tell, params, threat),
        num_points=NUM_PROBES + 1,
        params=params,
    )


def init(key: jax.Array, x0: Any) -> AttackerState:
    """Starts an attack on the clean image `x0`."""
    x = jnp.asarray(x0, jnp.float32)
    if x.ndim != 3:
        raise InputError(
            f"The attacker takes one H x W x C image, not shape {x.shape}; "
            "reshape it, or call zo.attack."
        )
    clean = jnp.moveaxis(x, -1, 0)
    search = attacker_search.start_search(clean, jnp.zeros((_NUM_RIVALS, *clean.shape), x.dtype))
    images = jnp.zeros((NUM_PROBES + 1, *clean.shape), x.dtype)
    never = jnp.full((), jnp.inf, x.dtype)
    return AttackerState(
        x=x,
        key=key,
        clean=clean,
        rivals=jnp.arange(_NUM_RIVALS, dtype=jnp.int32),
        clean_margins=jnp.ones(_NUM_RIVALS, x.dtype),
        allowed=jnp.zeros(_NUM_RIVALS, bool),
        probes=Probes(images, jnp.ones_like(clean), jnp.ones((), x.dtype)),
        search=search,
        record=never,
        best=search,
        best_record=never,
        num_ended=jnp.zeros((), jnp.int32),
    )


def ask(
    params: Params | None, threat: Threat, state: AttackerState, constants: Constants = Constants()
) -> tuple[jax.Array, AttackerState]:
    """Returns the centre and its probes."""
    key, draw = jax.random.split(state.key)
    probes = attacker_search.probe(params, threat, state.search, state.clean, draw, constants)
    return jnp.moveaxis(probes.images, 1, -1), state._replace(key=key, probes=probes)


def tell(
    params: Params | None,
    threat: Threat,
    state: AttackerState,
    margins: jax.Array,
    constants: Constants = Constants(),
) -> AttackerState:
    """Moves the centre, given the margins of the points last asked for."""
    margins = jnp.asarray(margins, state.x.dtype).reshape(NUM_PROBES + 1, -1)
    state = _select(state.allowed.any(), state, _choose_rivals(state, margins[0]))
    followed = margins[:, state.rivals]
    distortion = threat.distortion(state.probes.images[0] - state.clean)
    distortion = jnp.where(margins[0].min() < 0, distortion, jnp.inf)
    search = attacker_search.move(
        params,
        threat,
        state.search,
        state.clean,
        state.probes,
        followed,
        state.clean_margins,
        state.allowed,
        constants,
    )
    state = state._replace(search=search, record=jnp.minimum(state.record, distortion))
    state = _select(_search_is_over(state), _next_search(state, margins.shape[1]), state)
    centre = jnp.clip(state.clean + state.search.perturbation, 0.0, 1.0)
    return state._replace(x=jnp.moveaxis(centre, 0, -1))


def _choose_rivals(state: AttackerState, clean_margins: jax.Array) -> AttackerState:
    """Follows the classes with the least margins; spare places repeat the last one."""
    count = min(_NUM_RIVALS, len(clean_margins))
    _, nearest = jax.lax.top_k(-clean_margins, count)
    rivals = jnp.pad(nearest, (0, _NUM_RIVALS - count), mode="edge")
    return state._replace(
        rivals=rivals,
        clean_margins=jnp.maximum(jax.lax.stop_gradient(clean_margins[rivals]), 1e-6),
        allowed=jnp.arange(_NUM_RIVALS) < count,
    )


def _search_is_over(state: AttackerState) -> jax.Array:
    """Whether to try another rival, which pays only once the queries cover the image."""
    duration = 25 * max(1.0, state.clean.size / 1000) ** 2
    succeeded = jnp.isfinite(state.record)
    return (state.num_ended < _NUM_SEARCHES) & jnp.where(
        succeeded, state.search.age >= duration, state.search.age >= 2 * duration
    )


def _next_search(state: AttackerState, num_columns: int) -> AttackerState:
    """Starts afresh against the other rivals, or in the end resumes the best search."""
    improved = state.record <= state.best_record
    best = _select(improved, state.search, state.best)
    places = jnp.arange(_NUM_RIVALS)
    everyone = places < num_columns
    untried = state.allowed & (places != jnp.argmax(state.search.aim))
    resume = state.num_ended + 1 == _NUM_SEARCHES
    fresh = attacker_search.start_search(state.clean, 0.5 * state.search.belief.gradients)
    return state._replace(
        allowed=jnp.where(resume | ~untried.any(), everyone, untried),
        search=_select(resume, best, fresh),
        record=jnp.full_like(state.record, jnp.inf),
        best=best,
        best_record=jnp.minimum(state.record, state.best_record),
        num_ended=state.num_ended + 1,
    )


def _select(condition: jax.Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
