"""Strokes for L1: a few values go as far as the box allows, and the weakest make way for others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.optimizers.attack.fixed_radius import palette as palettes
from zo_l2l_jax.optimizers.attack.fixed_radius.ball import Ball

# The share of the radius that a stroke frees falls with this power of the queries, to a floor.
_SHRINKAGE, _LEAST_FREED = 0.6, 0.1
_KEEP_NOISE = 0.5
# What a value's priority gains from its expected effect, its room in the box, and the texture.
_TRUST, _ROOM, _PAINT = 2.2, 2.0, 0.5
# In pixels: how far a stroke strays from its centre, and how far an effect warms the image.
_REACH, _HEAT_REACH = 1.5, 2.0
# Centres are drawn by this power of the heat. At first that is a bell of this width and weight.
_FOCUS, _CENTRE, _PRIOR = 3.5, 0.3, 0.3
# The prior correlations of an effect with the next pixel's, another channel's, and the reverse's.
_NEIGHBOURS, _CHANNELS, _OPPOSITE = 0.3, 0.4, -0.3
_UNEXPLAINED = 0.3
_PRIORITY_RANGE = 20.0


class Brush(NamedTuple):
    """Arrays of 2 x H x W x C have one half for raising each value and one for lowering it.

    Attributes:
      palette: the textures, which suggest the signs of neighbouring values.
      mean, variance: of the margin that a unit of each change adds.
      heat: 2 x H x W; a sum of the squared effects seen near each pixel, and its weight.
      surprise: the same two sums for the whole image.
      step: the amounts that the proposal adds to the best change.
    """

    palette: jax.Array
    mean: jax.Array
    variance: jax.Array
    heat: jax.Array
    surprise: jax.Array
    step: jax.Array


def start(palette: jax.Array, clean: jax.Array) -> Brush:
    zeros = jnp.zeros((2, *clean.shape), jnp.float32)
    return Brush(palette, zeros, zeros + 1, zeros[..., 0], jnp.full(2, TINY, jnp.float32), zeros)


def propose(brush: Brush, key: jax.Array, ball: Ball, change: jax.Array) -> tuple[jax.Array, Brush]:
    """Frees a share of the radius, and spends it around a pixel where the model has reacted."""
    share_key, keep_key, centre_key, noise_key, texture_key = jax.random.split(key, 5)
    radius, count, amounts = ball.threat.radius, brush.surprise[1], _amounts(change)
    promise = -brush.mean * jax.lax.rsqrt(brush.surprise[0] / count + TINY)

    freed = 2 * (count + 1) ** -_SHRINKAGE * jnp.exp(0.5 * jax.random.normal(share_key))
    freed = jnp.clip(freed, _LEAST_FREED, 1)
    doubt = _KEEP_NOISE * jax.random.normal(keep_key, change.shape)
    worth = jnp.where(change > 0, promise[0], promise[1]) + doubt
    kept = _fill(ball, worth, jnp.abs(change), (1 - freed) * radius)
    kept = jnp.where(kept > 0.99 * jnp.abs(change), change, 0)

    budget = jnp.maximum(radius - jnp.sum(jnp.abs(kept)), 0)
    room = jnp.stack([ball.room(jnp.ones(())), ball.room(-jnp.ones(()))])
    paint = palettes.texture(
        brush.palette, jax.random.randint(texture_key, (), 0, len(brush.palette))
    )
    priority = _TRUST * promise + jnp.sqrt(brush.variance) * jax.random.normal(
        noise_key, room.shape
    )
    priority += _ROOM * room + _PAINT * jnp.stack([paint, -paint])
    priority = jnp.where(room > 0, priority, -_PRIORITY_RANGE)
    sign = jnp.where(priority[0] > priority[1], 1.0, -1.0)
    priority = priority.max(axis=0)
    if palettes.is_picture(change.shape):
        reach = _REACH * jnp.sqrt(jnp.maximum(budget / change.shape[2], 1))
        priority -= _distances_from_a_hot_pixel(brush, centre_key)[..., None] / reach
    fresh = _fill(ball, priority, jnp.where(kept == 0, ball.room(sign), 0), budget)
    proposal = kept + sign * fresh
    return proposal, brush._replace(step=_amounts(proposal) - amounts)


def learn(brush: Brush, rise: jax.Array, is_accepted: jax.Array) -> Brush:
    """A Kalman update that keeps only the variances, and shares its lesson with the neighbours."""
    del is_accepted
    step, is_picture = brush.step, palettes.is_picture(brush.step.shape[1:])
    error = rise - jnp.sum(brush.mean * step)
    covariance = brush.variance * step
    variance = jnp.sum(covariance * step) + _UNEXPLAINED * jnp.sum(step**2) + 1e-8
    shared = covariance + _OPPOSITE * covariance[::-1]
    if is_picture:
        shared += _CHANNELS * (shared.sum(axis=-1, keepdims=True) - shared)
        shared = _blur(shared, (-2 * jnp.log(_NEIGHBOURS)) ** -0.5)
    added = jnp.sum(jnp.maximum(step, 0) ** 2, axis=(0, 3))
    reach = _HEAT_REACH * max(1, min(added.shape) / 32)
    near = (
        _blur((added / (added.sum() + TINY))[None, ..., None], reach)[0, ..., 0]
        if is_picture
        else added
    )
    squared = error**2 / variance
    return brush._replace(
        mean=brush.mean + shared * error / variance,
        variance=brush.variance - covariance**2 / variance,
        heat=brush.heat + jnp.stack([squared * near, near]),
        surprise=brush.surprise + jnp.stack([squared, 1.0]),
    )


def smudge(brush: Brush, left: jax.Array) -> Brush:
    """A move of another kind needs no note, since this brush reads the change itself."""
    del left
    return brush


def _amounts(change: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.stack([change, -change]), 0)


def _fill(ball: Ball, priority: jax.Array, room: jax.Array, budget: jax.Array) -> jax.Array:
    """Fills each value's room in the order of priority: a projection from far outside the ball."""
    highest = jnp.max(priority, where=room > 0, initial=-1e9)
    far = 25 * jnp.clip(priority - highest + _PRIORITY_RANGE, 0.1, _PRIORITY_RANGE)
    return ball.threat.norm.project(far, budget, room)


def _distances_from_a_hot_pixel(brush: Brush, key: jax.Array) -> jax.Array:
    shape = brush.heat.shape[1:]
    places = np.indices(shape, np.float32)
    off_centre = np.sum(((places + 0.5) / np.reshape(shape, (2, 1, 1)) - 0.5) ** 2, axis=0)
    prior = 1.5 * jnp.exp(-off_centre / (2 * _CENTRE**2)) * brush.surprise[0] / brush.surprise[1]
    heat = (brush.heat[0] + _PRIOR * prior) / (brush.heat[1] + _PRIOR)
    chosen = jax.random.categorical(key, _FOCUS * jnp.log(heat.ravel() + TINY))
    centre = jnp.stack(jnp.unravel_index(chosen, shape))
    return jnp.sqrt(jnp.sum((places - centre[:, None, None]) ** 2, axis=0))


def _blur(maps: jax.Array, reach: float | jax.Array) -> jax.Array:
    """Spreads N x H x W x C maps with a Gaussian of height 1."""
    rows, columns = (
        jnp.exp(-0.5 * ((np.arange(size)[:, None] - np.arange(size)) / reach) ** 2).astype(
            jnp.float32
        )
        for size in maps.shape[1:3]
    )
    return jnp.einsum("yh,nhwc,xw->nyxc", rows, maps, columns)
