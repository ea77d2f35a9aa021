"""Asking while values are awaited, and telling any points, on flat vectors.

Each batch makes one step once all its values are in. Batches that overlap probe other axes and
other Hadamard rows, so their moves add up, as in asynchronous coordinate descent. A late move is
made from today's centre, with today's scales and path, so no batch keeps a vector.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.sharding import cond
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.general import batches, probes, update
from zo_l2l_jax.optimizers.minimize.general.network import Params
from zo_l2l_jax.optimizers.minimize.general.probes import NUM_POINTS, PATH
from zo_l2l_jax.optimizers.minimize.general.update import GeneralState

Box = tuple[jax.Array, jax.Array] | None

# A point that would repeat another is moved by this share of a probe, which leaves the parabolas
# as they are, and at least by a few of its last digits.
_NUDGE, _NUDGE_SPACINGS = 1e-3, 8
_LOG_JITTER = 0.3  # As the hand-set rule draws it.


def ask(
    state: GeneralState, spacing: jax.Array, box: Box, rounded: Callable[[jax.Array], jax.Array]
) -> tuple[jax.Array, GeneralState]:
    """Returns a batch, as `rounded` to the variables' dtypes, and the state that awaits it."""

    def queries(state: GeneralState) -> jax.Array:
        rows = update.queries(state, spacing)
        return rows if box is None else jnp.clip(rows, box[0][None, :], box[1][None, :])

    def ordinary(state: GeneralState) -> tuple[jax.Array, GeneralState]:
        return queries(state), state

    def overlapping(state: GeneralState) -> tuple[jax.Array, GeneralState]:
        state = _with_lowest_so_far(state, spacing)
        key, salt_key = jax.random.split(state.key)
        salts = jax.random.bits(salt_key, (NUM_POINTS,), jnp.uint32)
        jitter = _LOG_JITTER * batches.noise(salts[: probes.NUM_PROBES], spacing.dtype)
        redrawn = probes.advance_cursors(state.sampler)._replace(log_jitter=jitter)
        sampler = select(_is_draw_used(state), redrawn, state.sampler)
        state = state._replace(key=key, sampler=sampler)
        return _without_repeats(state, rounded(queries(state)), salts, spacing, box), state

    rows, state = cond(state.batches.is_idle, ordinary, overlapping, state)
    rows = rounded(rows)
    return rows, state._replace(
        batches=batches.add(state.batches, _batch(state, batches.fingerprints(rows))),
        expected_change=jnp.zeros_like(state.expected_change),
    )


def tell_last(
    params: Params, state: GeneralState, values: jax.Array, terms: jax.Array, spacing: jax.Array
) -> GeneralState:
    """Takes the step of the last `ask`, and waits for no other batch."""
    record = state.batches
    last = record.at(record.last)
    # If it is not open, the state that `ask` returned was dropped.
    batch = select(last.is_open, last, _batch(state, 0))._replace(terms=terms)
    is_alone = record.is_alone | record.is_idle
    state = state._replace(
        batches=record._replace(is_alone=is_alone),
        expected_change=jnp.where(last.is_open, state.expected_change, 0),
    )
    batch = batch._replace(expected_change=jnp.where(is_alone, batch.expected_change, 0))
    state, _ = _step(params, state, batch, values, spacing, ~last.is_open | _is_draw_used(state))
    blank = batches.init_batches(state.sampler, len(record.slots.step))
    return state._replace(batches=blank._replace(best_terms=state.batches.best_terms))


def receive(state: GeneralState, rows: jax.Array, terms: jax.Array, box: Box) -> GeneralState:
    """Notes the values of any points. The lowest may become the best point, and the centre."""
    record, is_awaited, slots = batches.fill(state.batches, batches.fingerprints(rows), terms)
    is_usable = jnp.isfinite(rows).all(axis=1)
    if box is not None:
        is_usable &= ((box[0][None, :] <= rows) & (rows <= box[1][None, :])).all(axis=1)
    # A batch that is alone picks its best point when it is complete, whatever the order.
    is_usable &= ~(is_awaited & record.is_alone)
    deferred = jnp.where(record.is_alone, record.at(record.last).terms, record.best_terms[None, :])
    rivals = jnp.concatenate([record.best_terms[None, :], deferred])
    offers = jnp.where(is_usable[:, None], terms, record.best_terms[None, :])
    row = batches.lowest(offers)
    is_best = batches.difference(offers[row], rivals[batches.lowest(rivals)]) < 0

    state = state._replace(
        best=jnp.where(is_best, rows[row], state.best),
        batches=record._replace(
            best_terms=jnp.where(is_best, terms[row], record.best_terms),
            is_alone=record.is_alone & ~is_best,
        ),
    )
    is_elsewhere = ~is_awaited[row] | (record.slots.weight[slots[row]] == 0)
    return select(is_best & is_elsewhere & record.knows_best, _moved_to_best(state), state)


def take_steps(params: Params, state: GeneralState, spacing: jax.Array) -> GeneralState:
    """Takes the step of each batch that has all its values, the oldest first."""

    def is_complete(state: GeneralState) -> jax.Array:
        return state.batches.slots.is_open & state.batches.slots.is_told.all(axis=1)

    def step(state: GeneralState) -> GeneralState:
        oldest, complete = state.batches.last + 1, is_complete(state)
        slot = (oldest + jnp.roll(complete, -oldest).argmax()) % len(complete)
        record, batch = state.batches, state.batches.at(slot)
        # The moves that led to its centre are judged against the centre that was asked for before.
        last_centre, best = record.slots.terms[slot - 1, 0], batch.terms[1]
        lead = jnp.clip(batches.difference(last_centre, best), -probes.HUGE, probes.HUGE)
        can_judge = record.is_alone | batches.is_finite(last_centre) & batches.is_finite(best)
        state, retreat = _step(
            params,
            state._replace(lead=jnp.where(record.is_alone, state.lead, lead)),
            batch._replace(expected_change=jnp.where(can_judge, batch.expected_change, 0)),
            batches.above_least(batch.terms),
            spacing,
            _is_draw_used(state),
        )
        return state._replace(batches=batches.close(state.batches, slot, retreat))

    return jax.lax.while_loop(lambda state: is_complete(state).any(), step, state)


def _batch(state: GeneralState, fingerprints: Any) -> batches.Batch:
    return batches.new_batch(state.sampler, state.step, state.expected_change, fingerprints)


def _is_draw_used(state: GeneralState) -> jax.Array:
    """Whether the sampler's probes have been asked for. Each step draws new ones."""
    return state.batches.slots.step[state.batches.last] == state.step


def _with_lowest_so_far(state: GeneralState, spacing: jax.Array) -> GeneralState:
    """Takes the best point from a batch that is alone, while its points can still be made again."""
    record = state.batches
    terms = record.at(record.last).terms
    row = batches.lowest(terms)
    is_best = record.is_alone & (batches.difference(terms[row], record.best_terms) < 0)
    directions = probes.probe_directions(state.sampler, state.step_size, spacing)
    return state._replace(
        best=jnp.where(is_best, update.query(state, directions, row), state.best),
        batches=record._replace(best_terms=jnp.where(is_best, terms[row], record.best_terms)),
    )


def _without_repeats(
    state: GeneralState, rows: jax.Array, salts: jax.Array, spacing: jax.Array, box: Box
) -> jax.Array:
    """Nudges each row that repeats the best point, an earlier row or one of a recent batch."""
    marks = batches.fingerprints(rows)
    earlier = jnp.append(state.batches.slots.fingerprints.ravel(), marks[1])
    repeats = (marks[:, None] == earlier[None, :]).any(axis=1)
    repeats |= jnp.tril(marks[:, None] == marks[None, :], -1).any(axis=1)

    sampler = state.sampler
    probe = state.step_size * jnp.exp(sampler.log_radius[:PATH].min() + sampler.log_scale)
    longest = jnp.maximum(_NUDGE * probe, _NUDGE_SPACINGS * spacing)
    noise = batches.noise(salts[:, None] + sampler.codes[None, :], rows.dtype)
    nudges = jnp.where(repeats[:, None], noise * longest[None, :], 0)
    if box is None:
        return rows + nudges
    lower, upper = box[0][None, :], box[1][None, :]
    leaves_box = (rows + nudges < lower) | (rows + nudges > upper)
    return jnp.clip(rows + jnp.where(leaves_box, -nudges, nudges), lower, upper)


def _moved_to_best(state: GeneralState) -> GeneralState:
    """Goes on from the best point. What was asked for elsewhere says nothing of its slopes."""
    sampler = state.sampler
    leap = (state.best - state.x) / (state.step_size * jnp.exp(sampler.log_scale))
    # Probes that have shrunk onto one minimum would take long to find their way to another.
    least = jnp.minimum(jnp.log(jnp.mean(leap**2) + probes.TINY) / 2, 0) - 2
    return state._replace(
        x=state.best,
        sampler=sampler._replace(log_radius=sampler.log_radius.at[:PATH].max(least)),
        lead=jnp.zeros_like(state.lead),
        expected_change=jnp.zeros_like(state.expected_change),
        batches=state.batches.with_slots(weight=jnp.zeros_like(state.batches.slots.weight)),
    )


def _step(
    params: Params,
    state: GeneralState,
    batch: batches.Batch,
    values: jax.Array,
    spacing: jax.Array,
    is_draw_used: jax.Array,
) -> tuple[GeneralState, jax.Array]:
    """`update` for one batch, as if it had been asked for at today's centre."""
    record, now, delay = state.batches, state.sampler, state.step - batch.step
    least = batch.terms[batches.lowest(batch.terms)]
    can_remake = (delay == 0) & (batch.weight == 1)
    finds_best = record.is_alone | can_remake & (batches.difference(least, record.best_terms) < 0)

    as_asked = state._replace(
        sampler=batch.draw._replace(codes=now.codes, log_scale=now.log_scale, path=now.path),
        expected_change=batch.expected_change,
    )
    late = update.Lateness(delay.astype(values.dtype), batch.weight, finds_best)
    after, retreat = update.update(params, as_asked, values, spacing, late)

    cursors = select(is_draw_used, probes.advance_cursors(now), now)
    # All batches under way see the same fault in a radius, and must not each correct it in full.
    widening = (after.sampler.log_radius - batch.draw.log_radius) / (1 + late.steps)
    after = after._replace(
        sampler=after.sampler._replace(
            axis_cursor=cursors.axis_cursor,
            dense_cursor=cursors.dense_cursor,
            log_radius=now.log_radius + widening,
        ),
        expected_change=jnp.where(retreat > 0.5, 0, state.expected_change + after.expected_change),
        batches=record._replace(best_terms=jnp.where(finds_best, least, record.best_terms)),
    )
    return after, retreat
