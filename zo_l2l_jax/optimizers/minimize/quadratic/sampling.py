"""An evolution strategy that adapts its covariance, for functions that no quadratic fits.

It reads only the order of the values, so kinks, steps and ripples do not mislead it. The rates
are those of Hansen's "The CMA Evolution Strategy: A Tutorial", with one path in place of two.
"""

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.linalg import inverse
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import epsilon, norm
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.restarts import is_at_a_wall
from zo_l2l_jax.optimizers.minimize.quadratic.state import EXPLORE, Population, Search, is_due

# These were tuned on the development half of CUTEst.
_PERIOD = 15  # Times the number of variables plus one.
# The model is stuck if a period gains this share of the one before, and this share of its steps
# fails. Near a smooth minimum the gains would fade.
_LEVEL_GAINS, _FAILURES = 0.2, 0.45
_WIDEST_SPREAD = 1e4  # In step sizes.


def take_over(search: Search) -> Search:
    """Starts sampling about the centre if many steps fail and the gains stay level."""
    region, record, population = search.region, search.record, search.population
    looks = is_due(search, _PERIOD)
    earlier, later = record.milestones
    is_slow = looks & (later - region.value > _LEVEL_GAINS * (earlier - later))
    is_stuck = (
        is_slow & (record.failure_rate > _FAILURES) & ~search.is_noisy & ~population.is_active
    )
    milestones = jnp.where(looks, jnp.stack([later, region.value]), record.milestones)
    search = search._replace(record=record._replace(milestones=milestones))
    zero = jnp.zeros_like(region.radius)
    taken = search._replace(
        trial=search.trial._replace(purpose=zero + EXPLORE),
        population=population._replace(
            is_active=True,
            mean=region.centre,
            spread=3 * region.radius,
            path=jnp.zeros_like(population.path),
        ),
    )
    return select(is_stuck, taken, search)


def sample(search: Search, draws: jax.Array, limits: Limits) -> Search:
    """Turns standard normal draws into the generation's next points."""
    population = search.population
    draws = draws[: len(search.points)]
    points = population.mean + population.spread * draws @ search.region.metric.T
    return search._replace(points=limits.nearest(points), population=_with_draws(population, draws))


def _with_draws(population: Population, draws: jax.Array) -> Population:
    corner = population.filled.astype(jnp.int32), np.int32(0)
    return population._replace(draws=jax.lax.dynamic_update_slice(population.draws, draws, corner))


def absorb(search: Search, values: jax.Array, limits: Limits, are_samples: bool) -> Search:
    """Notes the values, and adapts the distribution once the generation is complete.

    Unless the points `are_samples`, they may be any, and are injected as Hansen describes.
    """
    population = search.population
    if not are_samples:
        draws = (search.points - population.mean) @ inverse(search.region.metric).T
        longest = population.spread * (len(search.best) ** 0.5 + 2)
        draws *= jnp.minimum(longest / norm(draws, 1), 1)[:, None] / population.spread
        population = _with_draws(population, draws)
    kept = jax.lax.dynamic_update_slice(
        population.values, values, (population.filled.astype(jnp.int32),)
    )
    filled = population.filled + len(values)
    search = search._replace(population=population._replace(values=kept, filled=filled))
    return select(filled == len(kept), _adapt(search, limits), search)


def goes_on(search: Search, misses: jax.Array, from_offsets: jax.Array) -> jax.Array:
    """Whether to keep sampling, given the model's error at each point in memory.

    The model takes over if it could have told the last generation's values. Each restart asks more.
    """
    population = search.population
    miss = jnp.sum(jnp.abs(misses), where=search.memory.ages < len(population.values))
    deviation = jnp.sum(jnp.abs(population.values - population.values.mean()))
    is_predictable = miss < 0.3 / jnp.maximum(search.finds.descents, 1.5) * deviation
    # Samples that have closed in on another basin would leave the best point unrefined.
    has_strayed = norm(from_offsets @ (population.mean - search.region.centre)) > 5
    return population.is_active & (~is_predictable & ~has_strayed | is_at_a_wall(search))


def is_lost(search: Search) -> jax.Array:
    """Whether the samples have spread far, and all give the same value."""
    return (search.population.spread > _WIDEST_SPREAD) & (jnp.ptp(search.population.values) == 0)


def _adapt(search: Search, limits: Limits) -> Search:
    population, metric = search.population, search.region.metric
    draws, values = population.draws, population.values
    size, dimension = draws.shape
    eye = np.eye(dimension, dtype=np.float32)

    preferences = np.log((size + 1) / 2 / np.arange(1, size + 1))
    by_rank = preferences / np.abs(preferences[(preferences > 0)]).sum()
    by_rank[by_rank < 0] /= -by_rank[by_rank < 0].sum()
    parents = 1 / float(np.sum(np.maximum(by_rank, 0) ** 2))
    path_rate = (parents + 2) / (dimension + parents + 5)
    line_rate = 2 / ((dimension + 1.3) ** 2 + parents)
    shape_rate = min(2 * (parents - 1.75 + 1 / parents) / ((dimension + 2) ** 2 + parents), 0.25)

    # Equal values share their ranks.
    below, not_above = (values[:, None] > values).sum(1), (values[:, None] >= values).sum(1)
    ranks = np.arange(size, dtype=np.int32)
    shares = ((below[:, None] <= ranks) & (ranks < not_above[:, None])).astype(values.dtype)
    shares /= shares.sum(1, keepdims=True)
    gains = shares @ np.maximum(by_rank, 0).astype(np.float32)
    losses = shares @ np.minimum(by_rank, 0).astype(np.float32)

    move = gains @ draws
    path = (1 - path_rate) * population.path + (path_rate * (2 - path_rate) * parents) ** 0.5 * move
    weights = gains + losses * dimension / norm(draws, 1) ** 2
    change = line_rate * path[:, None] * path + shape_rate * (draws.T * weights) @ draws
    change -= eye * jnp.sum(change * eye) / dimension
    # exp(change / 2) to second order, which keeps the determinant near 1.
    metric_after = metric @ (eye + change / 2 + change @ change / 8)
    usual_length = dimension**0.5 * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
    growth = jnp.exp(jnp.minimum(path_rate / (1 + path_rate) * (norm(path) / usual_length - 1), 1))
    is_level = jnp.sum(values == values.min()) > 0.7 * size
    spread = population.spread * jnp.where(is_level, 1.5, growth)
    mean = jnp.clip(population.mean + population.spread * metric @ move, limits.lower, limits.upper)
    is_sound = norm(metric_after) < epsilon(metric) ** -0.5
    return search._replace(
        region=search.region._replace(
            radius=spread * dimension**0.5, metric=jnp.where(is_sound, metric_after, metric)
        ),
        population=population._replace(
            mean=mean, spread=spread, path=path, filled=jnp.zeros_like(spread)
        ),
    )
