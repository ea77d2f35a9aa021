"""The learned attacker: a score-based search for the least distorted adversarial image.

This file holds the ask/tell interface and the schedule of searches; one search is in
`search.py`. See docs/least-distortion.md for the design.
"""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.compilation import memoized
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Needs, Optimizer, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.min_distortion import search as attacker_search
from zo_l2l_jax.optimizers.attack.min_distortion.estimator import NUM_PROBES
from zo_l2l_jax.optimizers.attack.min_distortion.network import Params
from zo_l2l_jax.optimizers.attack.min_distortion.search import Probes, Rivals, Search

_NUM_RIVALS = 9  # Gradients are kept for this many classes, those nearest at the start.
_NUM_SEARCHES = 4
_NO_RECORD = 1e30  # Not infinity, so that a state can be checked for being finite.

T = TypeVar("T")


class AttackerState(NamedTuple):
    """The state of an attack on one image.

    Attributes:
      x: the current centre, H x W x C. The images in the other fields are C x H x W.
      key: the PRNG key.
      clean: the image under attack.
      rivals: the classes that are followed.
      probes: the queries last asked for.
      search: the current search.
      record: the least distortion at which its centre has been adversarial.
      best: the ended search with the lowest record.
      best_record: that record.
      num_ended: how many searches have ended.
    """

    x: jax.Array
    key: jax.Array
    clean: jax.Array
    rivals: Rivals
    probes: Probes
    search: Search
    record: jax.Array
    best: Search
    best_record: jax.Array
    num_ended: jax.Array


@memoized
def learned_attacker(
    params: Params | None,
    *,
    max_evals: int | None = None,
    norm: str | None = None,
    levels: int | None = None,
) -> Optimizer:
    """An optimizer that is told margins, and minimises the distortion by itself.

    `init(key, x0)` takes the clean image, H x W x C in [0, 1], and `ask` returns images
    in that box. `tell(state, margins)` takes the true class's logit minus each rival's,
    of shape (num_points, rivals) or (num_points,); a negative one is a success.

    Args:
      params: meta-trained weights, or None for the same design with hand-set constants.
      max_evals: the queries to plan for. This search is the same for any number.
      norm: the distortion to minimise. By default the one that `attack` is given, else "l1".
      levels: the number of evenly spaced values that a query may take, such as 256,
        or None for any value in [0, 1]. `attack` takes it from the images.
    """
    options = Options.read(max_evals=max_evals, norm=norm, levels=levels)
    return configured(functools.partial(_build, params), Needs(feedback="margins"), options)


def _build(params: Params | None, options: Options) -> Optimizer:
    return against(params, options.threat("l1"))


def against(params: Params | None, threat: Threat) -> Optimizer:
    """The attacker under a threat whose numbers may all be traced."""
    asking, telling = (functools.partial(half, params, threat) for half in (ask, tell))
    return Optimizer(init, asking, telling, NUM_PROBES + 1)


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
    places = jnp.arange(_NUM_RIVALS, dtype=jnp.int32)
    never = jnp.float32(_NO_RECORD)
    return AttackerState(
        x=x,
        key=key,
        clean=clean,
        rivals=Rivals(places, jnp.ones(_NUM_RIVALS, x.dtype), allowed=places < 0),
        probes=Probes(images, jnp.ones_like(clean), jnp.ones((), x.dtype)),
        search=search,
        record=never,
        best=search,
        best_record=never,
        num_ended=jnp.zeros((), jnp.int32),
    )


def ask(
    params: Params | None, threat: Threat, state: AttackerState
) -> tuple[jax.Array, AttackerState]:
    """Returns the centre and its probes."""
    key, draw = jax.random.split(state.key)
    probes = attacker_search.probe(params, threat, state.search, state.clean, draw)
    return jnp.moveaxis(probes.images, 1, -1), state._replace(key=key, probes=probes)


def tell(
    params: Params | None, threat: Threat, state: AttackerState, margins: jax.Array
) -> AttackerState:
    """Moves the centre, given the margins of the points last asked for."""
    margins = jnp.asarray(margins, state.x.dtype)
    if margins.shape[:1] != (NUM_PROBES + 1,) or margins.ndim > 2:
        raise InputError(
            f"The margins have shape {margins.shape}. Give one row for each of the "
            f"{NUM_PROBES + 1} points, with one column for each rival class."
        )
    margins = margins.reshape(NUM_PROBES + 1, -1)
    distortion = threat.norm.measure(state.probes.images[0] - state.clean)
    record = jnp.where(margins[0].min() < 0, jnp.minimum(state.record, distortion), state.record)
    state = continue_search(params, threat, state._replace(record=record), margins)
    state = _select(_search_is_over(state), _next_search(state, margins.shape[1]), state)
    centre = jnp.clip(state.clean + state.search.perturbation, 0.0, 1.0)
    return state._replace(x=jnp.moveaxis(centre, 0, -1))


def continue_search(
    params: Params | None, threat: Threat, state: AttackerState, margins: jax.Array
) -> AttackerState:
    """The learned part of `tell`: one move of the current search."""
    rivals = _select(state.rivals.allowed.any(), state.rivals, _nearest_rivals(margins[0]))
    search = attacker_search.move(
        params, threat, state.search, state.clean, rivals, state.probes, margins[:, rivals.columns]
    )
    return state._replace(rivals=rivals, search=search)


def _nearest_rivals(clean_margins: jax.Array) -> Rivals:
    """The classes with the least margins; spare places repeat the last one."""
    clean_margins = jax.lax.stop_gradient(clean_margins)
    count = min(_NUM_RIVALS, len(clean_margins))
    columns = jnp.pad(jax.lax.top_k(-clean_margins, count)[1], (0, _NUM_RIVALS - count), "edge")
    allowed = jnp.arange(_NUM_RIVALS) < count
    return Rivals(columns, jnp.maximum(clean_margins[columns], 1e-6), allowed)


def _search_is_over(state: AttackerState) -> jax.Array:
    """Whether to try another rival, which pays only once the queries cover the image."""
    usual = 25 * max(1.0, state.clean.size / 1000) ** 2
    duration = jnp.where(state.record < _NO_RECORD, usual, 2 * usual)
    return (state.num_ended < _NUM_SEARCHES) & (state.search.age >= duration)


def _next_search(state: AttackerState, num_columns: int) -> AttackerState:
    """Starts afresh against the other rivals, or in the end resumes the best search."""
    best = _select(state.record <= state.best_record, state.search, state.best)
    places = jnp.arange(_NUM_RIVALS)
    untried = state.rivals.allowed & (places != jnp.argmax(state.search.aim))
    resume = state.num_ended + 1 == _NUM_SEARCHES
    allowed = jnp.where(resume | ~untried.any(), places < num_columns, untried)
    fresh = attacker_search.start_search(state.clean, 0.5 * state.search.belief.gradients)
    return state._replace(
        rivals=state.rivals._replace(allowed=allowed),
        search=_select(resume, best, fresh),
        record=jnp.full_like(state.record, _NO_RECORD),
        best=best,
        best_record=jnp.minimum(state.record, state.best_record),
        num_ended=state.num_ended + 1,
    )


def _select(condition: jax.Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
