"""The minimum-distortion attacker's ask and tell, and its restarts. `search.py` has one search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.migration import Saved, with_own_x
from zo_l2l_jax.core.network import Params
from zo_l2l_jax.core.optimizer import Needs
from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.attack.attacker import Attacker, factory
from zo_l2l_jax.optimizers.attack.min_distortion.estimator import NUM_PROBES
from zo_l2l_jax.optimizers.attack.min_distortion.search import (
    Probes,
    Rivals,
    Search,
    move,
    probe,
    start_search,
)

_NUM_RIVALS = 9  # Gradients are kept for this many classes, those nearest at the start.
_NUM_SEARCHES = 4
# A search has so many steps on up to so many values, and twice as many if it has not succeeded.
_SEARCH_STEPS, _SEARCH_SIZE = 25, 1000
_GRADIENT_KEPT = 0.5  # The share of its estimates that a search hands on to the next.
_NO_RECORD = 1e30  # Not infinity, so that a state can be checked for being finite.


class State(NamedTuple):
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

    def migrate_saved(self, saved: Saved) -> Saved:
        return with_own_x(self, saved)


class MinDistortion(Attacker):
    """Seeks the least distortion by margins. Its search is the same for any budget and radius."""

    needs = Needs(feedback="margins")
    usual_norm = "l1"
    num_points = NUM_PROBES + 1

    def init(self, key: jax.Array, clean: jax.Array) -> State:
        return init(key, clean)

    def ask(self, state: State) -> tuple[jax.Array, State]:
        queries, state = ask(self.params, self.threat, state)
        queries = self.domain.snap(queries)
        probes = state.probes._replace(images=jnp.moveaxis(queries, -1, 1))
        return queries, state._replace(probes=probes)

    def tell(self, state: State, margins: jax.Array) -> State:
        margins = _made_finite(margins)
        distortion = self.threat.norm.measure(state.probes.images[0] - state.clean)
        record = jnp.minimum(state.record, jnp.where(margins[0].min() < 0, distortion, _NO_RECORD))
        state = continue_search(self.params, self.threat, state._replace(record=record), margins)
        state = select(_search_is_over(state), _next_search(state, margins.shape[1]), state)
        centre = jnp.clip(state.clean + state.search.perturbation, 0.0, 1.0)
        return state._replace(x=jnp.moveaxis(centre, 0, -1))


min_distortion_attacker = factory(MinDistortion)


def init(key: jax.Array, x: jax.Array) -> State:
    """Starts an attack on the clean unit image `x`."""
    clean = jnp.moveaxis(x, -1, 0)
    search = start_search(clean, jnp.zeros((_NUM_RIVALS, *clean.shape), x.dtype))
    images = jnp.zeros((NUM_PROBES + 1, *clean.shape), x.dtype)
    places = jnp.arange(_NUM_RIVALS, dtype=jnp.int32)
    never = jnp.float32(_NO_RECORD)
    return State(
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


def ask(params: Params | None, threat: Threat, state: State) -> tuple[jax.Array, State]:
    """Returns the centre and its probes."""
    key, draw = jax.random.split(state.key)
    probes = probe(params, threat, state.search, state.clean, draw)
    return jnp.moveaxis(probes.images, 1, -1), state._replace(key=key, probes=probes)


def continue_search(
    params: Params | None, threat: Threat, state: State, margins: jax.Array
) -> State:
    """The learned part of `tell`: one move of the current search."""
    rivals = select(state.rivals.allowed.any(), state.rivals, _nearest_rivals(margins[0]))
    search = move(
        params, threat, state.search, state.clean, rivals, state.probes, margins[:, rivals.columns]
    )
    return state._replace(rivals=rivals, search=search)


def _made_finite(margins: jax.Array) -> jax.Array:
    """A probe without an answer counts as the centre, and a centre without one as far from any."""
    is_known = jnp.isfinite(margins)
    far = jnp.max(margins, where=is_known, initial=1.0)
    return jnp.where(is_known[:1], jnp.where(is_known, margins, margins[:1]), far)


def _nearest_rivals(clean_margins: jax.Array) -> Rivals:
    """The classes with the least margins; spare places repeat the last one."""
    clean_margins = jax.lax.stop_gradient(clean_margins)
    count = min(_NUM_RIVALS, len(clean_margins))
    columns = jnp.pad(jax.lax.top_k(-clean_margins, count)[1], (0, _NUM_RIVALS - count), "edge")
    allowed = jnp.arange(_NUM_RIVALS) < count
    return Rivals(columns, jnp.maximum(clean_margins[columns], 1e-6), allowed)


def _search_is_over(state: State) -> jax.Array:
    """Whether to try another rival, which pays only once the queries cover the image."""
    usual = _SEARCH_STEPS * max(1.0, state.clean.size / _SEARCH_SIZE) ** 2
    duration = jnp.where(state.record < _NO_RECORD, usual, 2 * usual)
    return (state.num_ended < _NUM_SEARCHES) & (state.search.age >= duration)


def _next_search(state: State, num_columns: int) -> State:
    """Starts afresh against the other rivals, or in the end resumes the best search."""
    best = select(state.record <= state.best_record, state.search, state.best)
    places = jnp.arange(_NUM_RIVALS)
    untried = state.rivals.allowed & (places != jnp.argmax(state.search.aim))
    resume = state.num_ended + 1 == _NUM_SEARCHES
    allowed = jnp.where(resume | ~untried.any(), places < num_columns, untried)
    fresh = start_search(state.clean, _GRADIENT_KEPT * state.search.belief.gradients)
    return state._replace(
        rivals=state.rivals._replace(allowed=allowed),
        search=select(resume, best, fresh),
        record=jnp.full_like(state.record, _NO_RECORD),
        best=best,
        best_record=jnp.minimum(state.record, state.best_record),
        num_ended=state.num_ended + 1,
    )
