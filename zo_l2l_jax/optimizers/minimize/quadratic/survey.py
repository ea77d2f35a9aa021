"""Where the next descent begins: a survey of the whole space, by Bayesian optimization.

A Gaussian process models the ranks of the values in an archive of well-spread points. Its kernel
has an additive part, so that what is learned of one variable or choice holds everywhere. The
survey's points are the first of the descent, which goes on from the lowest of them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.linalg import inverse
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.optimizers.minimize.quadratic.answers import Answers, Arrival, violation_of
from zo_l2l_jax.optimizers.minimize.quadratic.arithmetic import largest
from zo_l2l_jax.optimizers.minimize.quadratic.limits import Limits
from zo_l2l_jax.optimizers.minimize.quadratic.state import EXPLORE, Archive, Search

# The constants were tuned on two development tunings of models.
_CANDIDATES = 128
_WIDE_SHARE = 0.25  # Of them, these lie anywhere in the box.
_LEADERS, _SPREADS = 4, (2, 0.1)  # The others lie about the best points, by this many steps.
_WIDEST_BOX = 120  # In steps. Wider bounds say nothing of where to look.
_NEIGHBOURS = 0.1  # In steps. Of points nearer than this, the archive keeps the lowest.
_LENGTH = 1.5  # Of the kernel, in steps.
_ADDITIVE, _SCATTER = 0.5, 0.15  # The shares of the ranks' variance.
_OPTIMISM = 2.0  # Standard deviations below the prediction, at which a candidate is judged.
_TABU_PRICE = 10  # Standard deviations for each step by which a candidate is too near an end.
_NEW_CHOICE = 0.25  # The chance of another choice, in a candidate that is near a good point.


def begin(search: Search, length: Any, tabu: Any = 0) -> Search:
    """Makes the first points of a descent that has just begun a survey."""
    length, tabu = (jnp.asarray(each, search.best.dtype) for each in (length, tabu))
    return search._replace(archive=search.archive._replace(survey_length=length, tabu=tabu))


def is_surveying(search: Search) -> jax.Array:
    return search.record.spent < search.archive.survey_length


def note(search: Search, answers: Answers, is_told: jax.Array) -> Search:
    """Adds the points to the archive, each in place of its neighbour if it is the better one."""

    def add(archive: Archive, row: tuple[jax.Array, ...]) -> tuple[Archive, None]:
        point, value, violation, is_told = row
        is_used = archive.violations >= 0
        squares = jnp.where(is_used, jnp.sum((archive.points - point) ** 2, axis=1), jnp.inf)
        has_place = (squares.min() > _NEIGHBOURS**2) & ~is_used.all()
        place = largest(jnp.where(has_place, ~is_used, -squares), 1)[0]
        old = archive.points[place], archive.values[place], archive.violations[place]
        is_better = jnp.where(violation == old[2], value < old[1], violation < old[2])
        new = select(is_told & (has_place | is_better), (point, value, violation), old)
        rows = (leaf.at[place].set(entry) for leaf, entry in zip(archive, new, strict=False))
        return Archive(*rows, *archive[len(new) :]), None

    rows = search.points, answers.values, violation_of(search, answers), is_told
    return search._replace(archive=jax.lax.scan(add, search.archive, rows)[0])


def propose(search: Search, draws: jax.Array, limits: Limits, arrival: Arrival) -> Search:
    """Picks the candidates with the lowest confidence bounds. Pending points count as middling."""
    archive, count = search.archive, len(search.points)
    is_used = archive.violations >= 0
    ranks = _ranks(archive, is_used)
    candidates = _candidates(search, ranks, is_used, draws, limits)
    points = archive.points
    if arrival.waiting is not None:
        points = jnp.concatenate([points, arrival.waiting])
        is_used = jnp.concatenate([is_used, arrival.is_waiting])
        ranks = jnp.pad(ranks, (0, len(arrival.waiting)))

    own = _kernel(points, points, limits) * is_used * is_used[:, None]
    precision = inverse(own + _SCATTER * np.eye(len(points), dtype=np.float32))
    shared = _kernel(candidates, points, limits) * is_used
    weights = shared @ precision
    deviations = jnp.sqrt(jnp.maximum(1 - jnp.sum(weights * shared, axis=1), 0))
    # The first points are random, since so few would mislead the model.
    is_informed = is_used.sum() > len(search.best) + 1
    scores = is_informed * (_OPTIMISM * deviations - weights @ ranks)
    squares = jnp.mean((candidates[:, None] - archive.ends) ** 2, axis=2).min(axis=1)
    scores -= _TABU_PRICE * jnp.maximum(archive.tabu - jnp.sqrt(squares), 0)
    scores = jnp.where(shared.max(axis=1) > 1 - 1e-9, -jnp.inf, scores)  # They have been seen.
    trial = search.trial._replace(purpose=jnp.full_like(search.trial.purpose, EXPLORE))
    return search._replace(points=candidates[largest(scores, count)], trial=trial)


def _ranks(archive: Archive, is_used: jax.Array) -> jax.Array:
    """About standard, with the feasible points below the others, and the best spread out most."""
    violations, values = archive.violations[:, None], archive.values[:, None]
    is_above = jnp.where(violations == violations.T, values > values.T, violations > violations.T)
    signs = (1.0 * is_above - is_above.T) @ is_used.astype(values.dtype)
    shares = (1 + signs / jnp.maximum(is_used.sum(), 1)) / 2
    # The root of a uniform number has a mean of 2/3 and a variance of 1/18.
    return is_used * (jnp.sqrt(shares) - 2 / 3) * 18**0.5


def _candidates(
    search: Search, ranks: jax.Array, is_used: jax.Array, draws: jax.Array, limits: Limits
) -> jax.Array:
    """Random points: anywhere in the box first, and then ever nearer to the best few."""
    size = max(_CANDIDATES, 4 * len(search.points))
    turns = np.arange(1, size + 1, dtype=np.float32)[:, None]
    # Fractional parts turn one row of random numbers into many that are evenly spread.
    uniform = (1e3 * draws[-1] + turns * 1e2 * draws[0] + turns**2 * draws[-1]) % 1
    chance = (1e2 * draws[-1] + turns * 1e3 * draws[0]) % 1
    logistic = jnp.log((uniform + 1e-3) / (1.001 - uniform)) * 3**0.5 / np.pi
    best_few = largest(jnp.where(is_used, -ranks, -jnp.inf), _LEADERS)
    leaders = best_few[np.arange(size) // 2 % _LEADERS]
    is_wide = turns <= _WIDE_SHARE * size
    spreads = np.where(is_wide, 1, np.geomspace(*_SPREADS, size, dtype=np.float32)[:, None])
    near = search.archive.points[leaders] + spreads * logistic

    # The ends of a grid get as large a share as any other whole number.
    margin = limits.is_discrete * (limits.nearest(limits.upper) - limits.nearest(limits.upper, -1))
    width = limits.upper - limits.lower
    anywhere = limits.lower + uniform * (width + margin) - margin / 2
    is_free = is_wide & (width < _WIDEST_BOX)
    if limits.grid is not None:
        is_free |= limits.grid.is_choice & (chance < _NEW_CHOICE)
        near = jnp.where(limits.grid.is_choice, search.archive.points[leaders], near)
    return jnp.where(is_free, limits.nearest(anywhere), limits.reflected(near))


def _kernel(first: jax.Array, second: jax.Array, limits: Limits) -> jax.Array:
    squares = ((first[:, None] - second) / _LENGTH) ** 2
    if limits.grid is not None:
        squares = jnp.where(limits.grid.is_choice, squares > 1e-12, squares)
    joint = 1 / (1 + 2 * squares.mean(axis=2))
    return _ADDITIVE * jnp.mean(1 / (1 + squares), axis=2) + (1 - _ADDITIVE) * joint
