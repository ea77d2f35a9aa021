"""What the answers so far say about the gradients of the margins, cell by cell.

It is the minimum-distortion attacker's Kalman filter, for one query at a time. With a step s that
changed the margins by y, and a prior covariance P in which near cells act alike,

    g <- g + P s (y - g s) / (s' P s (1 + noise)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.core.sharding import cond
from zo_l2l_jax.optimizers.attack.fixed_radius.trial import Trial
from zo_l2l_jax.optimizers.attack.images import gaussian_blur, is_picture, rms, unit_rms
from zo_l2l_jax.optimizers.attack.portfolio.cells import to_cells

_NUM_RIVALS = 9  # Gradients are kept for so many classes, those nearest at the start.
# The prior's square root: a bell of this width in cells, a cell's own part, and other channels'.
_SMOOTHNESS, _OWN, _CHANNELS = 1.2, 0.15, 0.2
# Gradients are expected to be large near the middle, near edges, and near large estimates.
_CENTRE_WIDTH, _EDGES, _FOCUS, _FLAT_INTEREST = 0.47, 0.6, 0.12, 0.3
_NEIGHBOURHOOD = 1.5  # In cells: what "near" means there.
_NOISE = 0.3  # The variance of a move's effect that no linear model predicts.
_FORGETTING = 0.15  # For a move as long as the whole change.
_LEAST_DOUBT_KEPT = 0.05
# The aim is shared among rivals whose margins differ by this share of the first, and then narrows.
_TEMPERATURE, _PATIENCE = 0.5, 50.0


class Estimate(NamedTuple):
    """Arrays are in cells. Each has one rival more than is followed: whichever is nearest.

    Attributes:
      columns: where the followed rivals stand among the margins.
      margins: theirs at the best change.
      first_margin: the least at the first change, which sets the scale.
      gradients: the estimate for each.
      prior: the size expected of each cell's gradient, from the image alone.
      doubt: the share of each cell's variance that is left.
    """

    columns: jax.Array
    margins: jax.Array
    first_margin: jax.Array
    gradients: jax.Array
    prior: jax.Array
    doubt: jax.Array


class Reading(NamedTuple):
    """The weight of each rival, the gradient of that mixture, and each cell's deviation."""

    aim: jax.Array
    gradient: jax.Array
    deviation: jax.Array


def start(clean: jax.Array) -> Estimate:
    cells = to_cells(clean)
    prior = jnp.ones((1, *cells.shape[1:]), jnp.float32)
    if is_picture(cells.shape[1:]):
        places = (np.moveaxis(np.indices(cells.shape[1:]), 0, -1) + 0.5) / cells.shape[1:] - 0.5
        centre = np.exp(-np.sum(places**2, axis=-1) / (2 * _CENTRE_WIDTH**2)).astype(np.float32)
        edges = _near(jnp.abs(cells - _near(cells)).mean(axis=0, keepdims=True))
        prior = centre[None] * (1 + _EDGES * edges / (edges.mean() + TINY))
    zeros = jnp.zeros(_NUM_RIVALS + 1, jnp.float32)
    gradients = jnp.zeros((len(zeros), *cells.shape), jnp.float32)
    columns = jnp.zeros(_NUM_RIVALS, jnp.int32)
    return Estimate(columns, zeros, jnp.float32(0), gradients, prior, jnp.ones_like(cells))


def read(estimate: Estimate, age: jax.Array) -> Reading:
    temperature = _TEMPERATURE * estimate.first_margin / (1 + age / _PATIENCE)
    aim = jax.nn.softmax((estimate.margins[0] - estimate.margins) / (temperature + TINY))
    gradient = jnp.tensordot(aim, estimate.gradients, 1)
    steepness = _near(jnp.mean(unit_rms(gradient) ** 2, axis=0, keepdims=True))
    interest = estimate.prior * (_FLAT_INTEREST + steepness) ** _FOCUS
    return Reading(aim, gradient, unit_rms(interest * jnp.sqrt(estimate.doubt)))


def along_the_sphere(gradient: jax.Array, change: jax.Array) -> jax.Array:
    """The gradient of a move that the rest of the change pays for, by shrinking."""
    outward = unit_rms(to_cells(change))
    return gradient - outward * jnp.mean(gradient * outward)


def draw_error(reading: Reading, key: jax.Array) -> jax.Array:
    """A random guess at what the estimate misses, with a root mean square of 1."""
    noise = jax.random.uniform(key, reading.gradient.shape, jnp.float32, -1, 1)
    return unit_rms(reading.deviation * _correlate(noise))


def observe(
    estimate: Estimate, reading: Reading, step: jax.Array, margins: jax.Array
) -> tuple[Estimate, jax.Array]:
    """Takes in the margins after a `step` from the best change. Also returns the aim's error."""
    covariance = reading.deviation * _correlate(_correlate(reading.deviation * step))
    gain = covariance / (jnp.vdot(covariance, step) * (1 + _NOISE) + 1e-12)
    errors = _followed(estimate.columns, margins) - estimate.margins
    errors -= jnp.tensordot(estimate.gradients, step, 3)
    errors = jnp.where(jnp.isfinite(errors), errors, 0)
    estimate = estimate._replace(
        gradients=estimate.gradients + errors[:, None, None, None] * gain[None],
        doubt=estimate.doubt * jnp.clip(1 - gain * step, _LEAST_DOUBT_KEPT, 1),
    )
    return estimate, errors @ reading.aim


def follow(estimate: Estimate, trial: Trial) -> Estimate:
    """Moves to the proposal, if it was accepted. Gradients change on the way, so doubt returns."""

    def move(estimate: Estimate) -> Estimate:
        _, nearest = jax.lax.top_k(-trial.margins, min(_NUM_RIVALS, len(trial.margins)))
        is_first = estimate.first_margin == 0
        columns = jnp.where(is_first, jnp.resize(nearest, (_NUM_RIVALS,)), estimate.columns)
        distance = (rms(trial.proposal - trial.change) / rms(trial.proposal)) ** 2
        rate = _FORGETTING * jnp.minimum(distance, 1)
        return estimate._replace(
            columns=columns,
            margins=jnp.minimum(_followed(columns, trial.margins), 1 / TINY),
            first_margin=jnp.where(is_first, abs(trial.margins.min()), estimate.first_margin),
            gradients=estimate.gradients * jnp.sqrt(1 - rate),
            doubt=estimate.doubt + rate * (1 - estimate.doubt),
        )

    return cond(trial.is_accepted, move, lambda same: same, estimate)


def _followed(columns: jax.Array, margins: jax.Array) -> jax.Array:
    return jnp.append(margins.min(), margins[columns])


def _near(cells: jax.Array) -> jax.Array:
    return gaussian_blur(cells, _NEIGHBOURHOOD) if is_picture(cells.shape[1:]) else cells


def _correlate(cells: jax.Array) -> jax.Array:
    """Multiplies by the square root of the prior's correlations."""
    if not is_picture(cells.shape[1:]):
        return cells
    cells = cells + _CHANNELS * cells.sum(axis=0, keepdims=True)
    return _OWN * cells + gaussian_blur(cells, _SMOOTHNESS)
