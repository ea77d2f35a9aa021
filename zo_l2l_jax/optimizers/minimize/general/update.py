"""One step of the general optimizer, on a flat vector.

Each rule below is a classical one, with the network's controls added to its constants. The
constants were set by hand, and the shipped weights correct exactly these values: to change one is
to train again. A control of 0 leaves its rule as it is. A factor on a control only sets its unit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.migration import Saved, with_defaults, with_own_x
from zo_l2l_jax.optimizers.minimize.general import features, network, plateaus, probes
from zo_l2l_jax.optimizers.minimize.general.batches import Batches, init_batches
from zo_l2l_jax.optimizers.minimize.general.probes import DENSE, HUGE, NUM_FREE, NUM_KINDS, PATH

# Limits that keep every number finite however long the run is.
_LOG_RADIUS_RANGE = ((-40.0, -40.0, -6.0), (20.0, 20.0, 2.0))
_MAX_LOG_SCALE = 12.0
_MAX_STIFFNESS = 20

# The moves.
_LONGEST_MOVE = 3.0  # In probe lengths, beyond which a parabola is not trusted.
_LEAST_DIVISOR = 1e-9  # For a probe that saw no change.
_DENSE_POOLING = 0.5  # A dense probe's curvature is half its own, and half the usual one.
_PATH_LOG_DAMPING = -0.7  # Half a Newton step, since the other probes move along the path too.
_MIN_LOG_DAMPING = -3  # The moves never fall below a twentieth of a Newton step.
_DAMPING_RATE = 0.2  # The damping follows the outcomes of about five moves.
_DAMPING_RELIEF = 0.2  # Where the outcomes say nothing, the moves return to full length.
_MOMENTUM = 0.3  # The share of the path that is added again in each sweep over the variables.
_LOG_FORGETTING = -0.5  # The path remembers the moves of e^0.5 sweeps.
# The centre starts back towards the best point at a lag of 1/2, and arrives at a lag of 3/4.
_RETREAT_SLOPE, _RETREAT_OFFSET = 4, 2

# The probes.
_FIRST_LOG_RADIUS = (0.0, -1.0, -1.0)  # Per kind. A dense probe moves every variable at once.
# A radius rests where the slope is this share of a probe's response. A dense probe's curvature
# sums over all variables, so its share is smaller.
_RESTING_STEEPNESS, _RESTING_DENSE_STEEPNESS = 0.25, 0.15
_RADIUS_RATE = 0.5
_ESCAPE_WISH = 2  # Where the objective is undefined: twice the most that any slope can ask for.
_MOST_EQUALIZING = 0.5  # A length that is scaled by curvature^(-1/2) evens it out in one step.
_SCALE_DECAY_LOGIT = -3  # The scales fade towards each other by 5% in each sweep.
_AXIS_SHARE_LOGIT = 0.5  # Five of the eight free probes move one variable.
_LEAST_SHARE = 0.02  # Neither kind dies out, so that its running averages stay current.
# Lengths vary at random, by about 30%, so that no probe stays in step with a ripple.
_MOST_LOG_JITTER, _JITTER_LOGIT = 1.5, -1.5


class GeneralState(NamedTuple):
    """The state of the general optimizer."""

    x: Any
    key: jax.Array
    best: jax.Array  # The best point so far, flat.
    sampler: probes.Sampler
    memory: features.Memory
    log_damping: jax.Array
    lead: jax.Array  # How far the last centre's value was above that of `best`.
    expected_change: jax.Array
    step: jax.Array
    budget: jax.Array  # The evaluations that the run is planned for.
    step_size: jax.Array  # One, or one for each variable.
    batches: Batches
    tie_rate: jax.Array  # The share of recent steps whose values showed a staircase.

    def migrate_saved(self, saved: Saved) -> Saved:
        blank = init_batches(self.sampler, len(self.batches.slots.step))
        blank = blank._replace(knows_best=jnp.zeros((), bool))
        return with_defaults(
            with_own_x(self, saved), batches=blank, tie_rate=jnp.zeros_like(self.tie_rate)
        )


class Lateness(NamedTuple):
    """What has happened between asking for a batch and taking its step."""

    steps: jax.Array  # Those of other batches.
    weight: jax.Array  # The share of its centre that no retreat has undone.
    finds_best: jax.Array  # Whether the best point is to be taken from this batch.


def init(
    params: network.Params, key: jax.Array, x: jax.Array, budget: Any, step_size: Any, slots: int
) -> GeneralState:
    """Starts a run at the vector `x`, with room for `slots` batches under way."""
    key, sampler_key = jax.random.split(key)
    log_radius = jnp.array(_FIRST_LOG_RADIUS) + params["initial_log_radius"]
    sampler = probes.init_sampler(sampler_key, x, log_radius)
    return GeneralState(
        x=x,
        key=key,
        best=x,
        sampler=sampler,
        memory=features.init_memory(x.dtype),
        log_damping=jnp.log(jnp.asarray(x.size / (x.size + NUM_FREE), x.dtype)),
        lead=jnp.zeros((), x.dtype),
        expected_change=jnp.zeros((), x.dtype),
        step=jnp.zeros((), jnp.int32),
        budget=jnp.asarray(budget, x.dtype),
        step_size=jnp.asarray(step_size, x.dtype),
        batches=init_batches(sampler, slots),
        tie_rate=jnp.zeros((), x.dtype),
    )


def queries(state: GeneralState, spacing: jax.Array) -> jax.Array:
    """Returns the centre, the best point, the probes' front ends and their back ends.

    No probe is shorter than a variable's `spacing`, so that none is rounded away.
    """
    directions = probes.probe_directions(state.sampler, state.step_size, spacing)
    centre = state.x[None, :]
    return jnp.concatenate([centre, state.best[None, :], centre + directions, centre - directions])


def update(
    params: network.Params,
    state: GeneralState,
    values: jax.Array,
    spacing: jax.Array,
    late: Lateness,
) -> tuple[GeneralState, jax.Array]:
    """Moves the centre and adapts the sampler, given the values at `queries`.

    Returns:
      The new state, and the share of the way that the centre went back towards the best point.
    """
    sampler, dtype = state.sampler, state.x.dtype
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    parabolas = probes.fit_parabolas(values)
    # The best point is evaluated anew in each step. So a lucky draw of noise does not
    # last, and no value is ever compared with one from another step.
    lag = _difference(values[0], values[1])
    outcome = features.judge_move(parabolas, lag, lag - state.lead, state.expected_change)
    memory, probe_features, stiffness = features.observe(state.memory, sampler, parabolas, outcome)
    step = state.step + 1
    spent = step.astype(dtype) * probes.NUM_POINTS
    # A run that outlasts its plan is planned anew.
    budget = jnp.where(spent > state.budget, 2 * spent, state.budget)
    run_features = features.run_features(
        memory, sampler, outcome, state.log_damping, spent / budget, budget
    )
    kinds = probes.probe_kinds(sampler)
    run, probe = network.controls(params, run_features, probe_features, kinds)
    tie_rate = plateaus.track_ties(state.tie_rate, values, parabolas, kinds)
    flat_share = features.Outcome(*memory.outcome).flat
    probe = probe._replace(radius=plateaus.widened(probe.radius, kinds, tie_rate, flat_share))

    # The share of the space that one step explores: the natural unit of every rate.
    coverage = NUM_FREE / (NUM_FREE + state.x.size)
    boldness = outcome.shortfall + run.damping + _DAMPING_RELIEF
    log_damping = jnp.clip(state.log_damping + _DAMPING_RATE * boldness, _MIN_LOG_DAMPING, 0)
    lengths = _move_lengths(parabolas, stiffness, kinds, probe, log_damping)
    # Batches that overlap share what they have in common: the path, and some of their directions.
    own_share = 1 / (1 + late.steps * coverage)
    lengths *= late.weight * jnp.where(kinds == PATH, 1 / (1 + late.steps), own_share)
    directions = probes.probe_directions(state.sampler, state.step_size, spacing)
    move = jnp.sum(lengths[:NUM_FREE, None] * directions[:NUM_FREE], axis=0)
    # As in accelerated coordinate descent, earlier moves go on pushing for about a sweep.
    push = coverage * jnp.maximum(_MOMENTUM + run.push, 0)
    along_path = lengths[-1] + push * jnp.exp(-sampler.log_radius[PATH] - sampler.log_jitter[-1])
    x = state.x + move + along_path * directions[-1]
    expected_change = jnp.sum(lengths.at[-1].set(along_path) * parabolas.slope)

    best = query(state, directions, jnp.where(late.finds_best, jnp.argmin(values), 1))
    retreat = jnp.clip(_RETREAT_SLOPE * outcome.lag - _RETREAT_OFFSET + 2 * run.retreat, 0, 1)
    retreat = late.weight * jnp.where(jnp.isfinite(values[0]), retreat, 1)
    forgetting = jnp.minimum(coverage * jnp.exp(run.forgetting + _LOG_FORGETTING), 1)
    path = (1 - forgetting) * sampler.path + (1 - retreat) * move

    key, sampler_key = jax.random.split(state.key)
    log_scale = _adapt_scales(sampler, parabolas, stiffness, run, probe, coverage)
    sampler = sampler._replace(
        log_radius=_adapt_radii(
            sampler, parabolas, kinds, probe, coverage, jnp.isfinite(values).any()
        ),
        log_scale=log_scale + (1 - own_share) * (sampler.log_scale - log_scale),
        path=path,
    )
    state = state._replace(
        x=jnp.where(retreat == 1, best, x + retreat * (best - x)),
        key=key,
        best=best,
        sampler=_draw_probes(sampler, sampler_key, run),
        memory=memory,
        log_damping=log_damping,
        lead=_difference(values[0], values.min()),
        expected_change=expected_change,
        step=step,
        budget=budget,
        tie_rate=tie_rate,
    )
    return state, retreat


def query(state: GeneralState, directions: jax.Array, row: jax.Array) -> jax.Array:
    """Returns ``queries(state)[row]`` without making the other rows."""
    direction = directions[(row - 2) % probes.NUM_PROBES]
    end = jnp.where(row < 2 + probes.NUM_PROBES, state.x + direction, state.x - direction)
    return jnp.where(row == 0, state.x, jnp.where(row == 1, state.best, end))


def _difference(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.clip(jnp.nan_to_num(first - second), -HUGE, HUGE)


def _move_lengths(
    parabolas: probes.Parabolas,
    stiffness: jax.Array,
    kinds: jax.Array,
    control: network.ProbeControls,
    log_damping: jax.Array,
) -> jax.Array:
    """Returns how far to go along each probe: a Newton step, or to its better end."""
    slope, size = parabolas.slope / parabolas.size, parabolas.size
    own = jnp.maximum(parabolas.curvature / size, 0)
    # On a rugged function one probe's curvature is mostly noise; the usual one is not.
    usual = jnp.abs(parabolas.curvature / size) + features.LEAST_CURVATURE
    usual *= jnp.exp(-jnp.clip(stiffness, -_MAX_STIFFNESS, _MAX_STIFFNESS))
    pooling = jnp.clip(control.pooling / 2 + jnp.where(kinds == DENSE, _DENSE_POOLING, 0), 0, 1)
    curvature = own + pooling * (usual - own)
    newton = -slope / (jnp.maximum(curvature, jnp.abs(slope) / _LONGEST_MOVE) + _LEAST_DIVISOR)
    newton *= jnp.exp(
        jnp.minimum(control.length / 2, 1)
        + jnp.where(kinds == PATH, _PATH_LOG_DAMPING, log_damping)
    )
    better_end = jnp.where(parabolas.improved, -jnp.sign(slope), 0)
    return newton + jnp.clip(control.greed, 0, 1) * (better_end - newton)


def _adapt_radii(
    sampler: probes.Sampler,
    parabolas: probes.Parabolas,
    kinds: jax.Array,
    control: network.ProbeControls,
    coverage: float,
    any_finite: jax.Array,
) -> jax.Array:
    """Widens each kind of probe while slopes outweigh curvature, else narrows it."""
    steepness = jnp.abs(parabolas.slope) / parabolas.size
    resting = jnp.where(kinds == DENSE, _RESTING_DENSE_STEEPNESS, _RESTING_STEEPNESS)
    wish = jnp.tanh(2 * (steepness - resting)) + control.radius
    wish = jnp.where(parabolas.flat, jnp.where(kinds == PATH, 0, 1 + control.radius), wish)
    # Back away from where the objective is undefined, unless there is nowhere else yet.
    wish = jnp.where(parabolas.blocked == 1, -_ESCAPE_WISH, wish)
    wish = jnp.where(any_finite, wish, _ESCAPE_WISH)
    members = kinds[None, :] == jnp.arange(NUM_KINDS)[:, None]
    total = jnp.sum(jnp.where(members, wish[None, :], 0), axis=1)
    count = members.astype(total.dtype).sum(axis=1)
    change = _RADIUS_RATE * coverage**0.5 * total / jnp.sqrt(jnp.maximum(count, 1) * NUM_FREE)
    low, high = jnp.array(_LOG_RADIUS_RANGE, change.dtype)
    return jnp.clip(sampler.log_radius + change, low, high)


def _adapt_scales(
    sampler: probes.Sampler,
    parabolas: probes.Parabolas,
    stiffness: jax.Array,
    run: network.RunControls,
    control: network.ProbeControls,
    coverage: float,
) -> jax.Array:
    """Rescales the probed variables towards equal curvature, as Jacobi's method does."""
    equalizing = _MOST_EQUALIZING * jax.nn.sigmoid(run.equalizing)
    wish = (
        control.scale / 2
        - equalizing * stiffness
        - (parabolas.blocked == 1).astype(stiffness.dtype)
    )
    change = jnp.sum(jnp.where(probes.probed_axes(sampler), wish[:, None], 0), axis=0)
    change /= max(1, NUM_FREE / (2 * change.size))  # Few variables are probed repeatedly.
    decay = coverage * jax.nn.sigmoid(2 * run.scale_decay + _SCALE_DECAY_LOGIT)
    log_scale = (1 - decay) * sampler.log_scale + change
    return jnp.clip(log_scale - log_scale.mean(), -_MAX_LOG_SCALE, _MAX_LOG_SCALE)


def _draw_probes(
    sampler: probes.Sampler, key: jax.Array, run: network.RunControls
) -> probes.Sampler:
    """Draws the next step's kinds of probes, and their lengths around the radius."""
    noise = jax.random.uniform(key, (1 + probes.NUM_PROBES,), run.jitter.dtype)
    share = jax.nn.sigmoid(2 * run.axis_share + _AXIS_SHARE_LOGIT)
    share = _LEAST_SHARE + (1 - 2 * _LEAST_SHARE) * share
    jitter = _MOST_LOG_JITTER * jax.nn.sigmoid(run.jitter + _JITTER_LOGIT)
    return sampler._replace(
        num_axis=jnp.floor(NUM_FREE * share + noise[0]).astype(jnp.uint32),
        log_jitter=jitter * (2 * noise[1:] - 1),
    )
