"""Proposals under L1: a few values go as far as the box allows, and the weakest give way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.migration import Saved, renamed
from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball
from zo_l2l_jax.optimizers.attack.fixed_radius.textures import texture
from zo_l2l_jax.optimizers.attack.fixed_radius.trial import Trial
from zo_l2l_jax.optimizers.attack.images import gaussian_blur, is_picture

# The share of the radius that a move frees falls with this power of the queries, to a floor.
_SHRINKAGE, _LEAST_FREED = 0.6, 0.1
_FREED_JITTER, _KEEP_NOISE = 0.5, 0.5  # Noise in that share's logarithm, and in a value's worth.
# What a value's priority gains from its expected effect, its room in the box, and the texture.
_TRUST, _ROOM, _TEXTURE = 2.2, 2.0, 0.5
# In pixels: how far a move strays from its centre, and how far an effect raises the sensitivity.
_REACH, _EFFECT_REACH = 1.5, 2.0
# Centres are drawn by this power of the sensitivity, at first a bell of this width and weight.
_FOCUS, _CENTRE, _PRIOR = 3.5, 0.3, 0.3
# The prior correlations of an effect with the next pixel's, another channel's, and the reverse's.
_NEIGHBOURS, _CHANNELS, _OPPOSITE = 0.3, 0.4, -0.3
_UNEXPLAINED = 0.3  # The variance of a move's effect that no linear model predicts.
_PRIORITY_RANGE = 20.0  # Values that lie further below the highest priority all tie.


class State(NamedTuple):
    """Arrays of 2 x H x W x C have one half for raising each value and one for lowering it.

    Attributes:
      textures: they suggest the signs of neighbouring values.
      mean, variance: of the margin that a unit of each change adds.
      sensitivity: 2 x H x W; a sum of the squared effects seen near each pixel, and its weight.
      surprise: the same two sums for the whole image.
      step: the amounts that the proposal adds to the best change.
    """

    textures: jax.Array
    mean: jax.Array
    variance: jax.Array
    sensitivity: jax.Array
    surprise: jax.Array
    step: jax.Array

    def migrate_saved(self, saved: Saved) -> Saved:
        return renamed(saved, palette="textures", heat="sensitivity")


def start(textures: jax.Array, ball: Ball) -> State:
    zeros = jnp.zeros((2, *ball.clean.shape), jnp.float32)
    return State(textures, zeros, zeros + 1, zeros[..., 0], jnp.full(2, TINY, jnp.float32), zeros)


def propose(state: State, key: jax.Array, ball: Ball, change: jax.Array) -> tuple[jax.Array, State]:
    """Frees a share of the radius, and spends it around a pixel where the model has reacted."""
    share_key, keep_key, centre_key, noise_key, texture_key = jax.random.split(key, 5)
    radius, count, amounts = ball.threat.radius, state.surprise[1], _amounts(change)
    benefit = -state.mean * jax.lax.rsqrt(state.surprise[0] / count + TINY)

    jitter = jnp.exp(_FREED_JITTER * jax.random.normal(share_key, (), jnp.float32))
    freed = jnp.clip(2 * (count + 1) ** -_SHRINKAGE * jitter, _LEAST_FREED, 1)
    noise = _KEEP_NOISE * jax.random.normal(keep_key, change.shape, jnp.float32)
    worth = jnp.where(change > 0, benefit[0], benefit[1]) + noise
    kept = _fill(ball, worth, jnp.abs(change), (1 - freed) * radius)
    kept = jnp.where(kept > 0.99 * jnp.abs(change), change, 0)

    budget = jnp.maximum(radius - jnp.sum(jnp.abs(kept)), 0)
    room = jnp.stack([ball.room(jnp.ones(())), ball.room(-jnp.ones(()))])
    index = jax.random.randint(texture_key, (), 0, len(state.textures))
    pattern = texture(state.textures, index)
    noise = jax.random.normal(noise_key, room.shape, jnp.float32)
    priority = _TRUST * benefit + jnp.sqrt(state.variance) * noise
    priority += _ROOM * room + _TEXTURE * jnp.stack([pattern, -pattern])
    priority = jnp.where(room > 0, priority, -_PRIORITY_RANGE)
    sign = jnp.where(priority[0] > priority[1], 1.0, -1.0)
    priority = priority.max(axis=0)
    if is_picture(change.shape):
        reach = _REACH * jnp.sqrt(jnp.maximum(budget / change.shape[2], 1))
        priority -= _distances_from_a_centre(state, centre_key)[..., None] / reach
    fresh = _fill(ball, priority, jnp.where(kept == 0, ball.room(sign), 0), budget)
    proposal = kept + sign * fresh
    return proposal, state._replace(step=_amounts(proposal) - amounts)


def learn(state: State, trial: Trial) -> State:
    """A Kalman update that keeps only the variances, and shares its lesson with the neighbours."""
    step = state.step
    error = trial.rise - jnp.sum(state.mean * step)
    covariance = state.variance * step
    variance = jnp.sum(covariance * step) + _UNEXPLAINED * jnp.sum(step**2) + 1e-8
    shared = covariance + _OPPOSITE * covariance[::-1]
    near = jnp.sum(jnp.maximum(step, 0) ** 2, axis=(0, 3))
    if is_picture(step.shape[1:]):
        shared += _CHANNELS * (shared.sum(axis=-1, keepdims=True) - shared)
        sigma = (-2 * np.log(_NEIGHBOURS)) ** -0.5
        shared = gaussian_blur(jnp.moveaxis(shared, -1, 0), sigma, normalize=False)
        shared = jnp.moveaxis(shared, 0, -1)
        sigma = _EFFECT_REACH * max(1, min(near.shape) / 32)
        near = gaussian_blur(near / (near.sum() + TINY), sigma, normalize=False)
    squared = error**2 / variance
    return state._replace(
        mean=state.mean + shared * error / variance,
        variance=state.variance - covariance**2 / variance,
        sensitivity=state.sensitivity + jnp.stack([squared * near, near]),
        surprise=state.surprise + jnp.stack([squared, 1.0]),
    )


def overtaken(state: State, trial: Trial) -> State:
    """A move of another kind needs no note, since `propose` reads the change itself."""
    del trial
    return state


def _amounts(change: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.stack([change, -change]), 0)


def _fill(ball: Ball, priority: jax.Array, room: jax.Array, budget: jax.Array) -> jax.Array:
    """Fills each value's room in the order of priority: a projection from far outside the ball."""
    highest = jnp.max(priority, where=room > 0, initial=-1e9)
    far = 25 * jnp.clip(priority - highest + _PRIORITY_RANGE, 0.1, _PRIORITY_RANGE)
    return ball.threat.norm.project(far, budget, room)


def _distances_from_a_centre(state: State, key: jax.Array) -> jax.Array:
    shape = state.sensitivity.shape[1:]
    places = np.indices(shape, np.float32)
    off_centre = np.sum(((places + 0.5) / np.reshape(shape, (2, 1, 1)) - 0.5) ** 2, axis=0)
    prior = 1.5 * jnp.exp(-off_centre / (2 * _CENTRE**2)) * state.surprise[0] / state.surprise[1]
    sensitivity = (state.sensitivity[0] + _PRIOR * prior) / (state.sensitivity[1] + _PRIOR)
    chosen = jax.random.categorical(key, _FOCUS * jnp.log(sensitivity.ravel() + TINY))
    centre = jnp.stack(jnp.unravel_index(chosen, shape))
    return jnp.sqrt(jnp.sum((places - centre[:, None, None]) ** 2, axis=0))
