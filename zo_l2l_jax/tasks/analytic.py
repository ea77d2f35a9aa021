"""Random analytic functions, on which the minimizers are trained.

A problem is a landscape seen through a random shift, mixing and scaling of the
variables. Some problems also have noise, bounds, or a region without values. Every
problem starts at the origin, and its least value is 0.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_MIXING_COST = 128**2  # Products a point. Larger problems are mixed in blocks to keep to it.
_NUM_WALLS = 8
_NUM_CRATERS = 10


class Problem(NamedTuple):
    """One function. Problems of equal dimension have equal shapes."""

    family: jax.Array  # An index into `FAMILIES`.
    optimum: jax.Array
    units: jax.Array  # Per variable, before mixing.
    mixing: jax.Array  # A rotation of each block of variables.
    weights: jax.Array  # Per variable, after mixing.
    offsets: jax.Array  # Standard normal, for a family to use as it likes.
    knobs: jax.Array  # Three numbers in [0, 1], likewise.
    power: jax.Array  # The objective is the landscape to this power.
    noise: jax.Array  # The standard deviation of the value's logarithm.
    bound: jax.Array  # Every variable lies in [-bound, bound].
    wall: jax.Array  # Values are NaN where one of the first variables is beyond it.
    step_size: jax.Array  # A user's guess at the distance to the optimum.
    floor: jax.Array  # Is added before the noise, which then does not fade.


def _between(knob: jax.Array, low: float, high: float) -> jax.Array:
    return low * (high / low) ** knob


def _ripple(t: jax.Array) -> jax.Array:
    """A smooth wave from 0 at the integers to 1 between them; cheaper than a cosine."""
    t = t - jnp.floor(t)
    return jnp.square(4 * t * (1 - t))


def _bowl(z: jax.Array, problem: Problem) -> jax.Array:
    return jnp.mean(jnp.square(problem.weights * z))


def _lopsided(z: jax.Array, problem: Problem) -> jax.Array:
    """A bowl with a penalty on one side of each variable, as constraints give."""
    violation = jnp.maximum(z * problem.offsets, 0)
    penalty = _between(problem.knobs[0], 3, 300) * violation
    return jnp.mean(jnp.square(problem.weights) * (z**2 + penalty**2))


def _valley(z: jax.Array, problem: Problem) -> jax.Array:
    """Each variable has to follow a curve set by its neighbour."""
    z = z * _between(problem.knobs[0], 0.5, 3)
    bend = (0.5 + 1.5 * problem.knobs[1]) * z + 0.7 * z**2
    return jnp.mean(_between(problem.knobs[2], 5, 500) * (jnp.roll(z, 1) - bend) ** 2 + z**2)


def _creased(z: jax.Array, problem: Problem) -> jax.Array:
    """A bowl with an L1 norm, or a Euclidean norm of most of the variables, on top."""
    z = problem.weights * z
    in_norm = problem.offsets > -2.5 * problem.knobs[0]
    norm = jnp.sqrt(jnp.mean(jnp.where(in_norm, z**2, 0)))
    crease = jnp.where(problem.knobs[1] < 0.4, jnp.mean(jnp.abs(z)), norm)
    return crease + _between(problem.knobs[2], 0.003, 1) * jnp.mean(z**2)


def _flat_bottomed(z: jax.Array, problem: Problem) -> jax.Array:
    """Quartic in most variables, so that the curvature changes along the way."""
    square = jnp.square(problem.weights * z)
    share = jnp.where(problem.offsets > 2 * problem.knobs[0], 1, 1e-3)
    return jnp.mean(square * (share + square))


def _rippled(z: jax.Array, problem: Problem) -> jax.Array:
    """A bowl under a regular pattern of local minima."""
    z = problem.weights * z
    ripples = _ripple(_between(problem.knobs[0], 0.7, 8) * z)
    return jnp.mean(z**2 + _between(problem.knobs[1], 0.3, 8) * ripples)


def _fading_ripples(z: jax.Array, problem: Problem) -> jax.Array:
    """Ripples that grow with the distance from the optimum."""
    distance = jnp.abs(problem.weights * z)
    ripples = _ripple(_between(problem.knobs[0], 2, 60) * distance + problem.offsets)
    height = jnp.where(problem.knobs[2] < 0.5, jnp.sqrt(distance), distance)
    return jnp.mean(height * (1 + _between(problem.knobs[1], 0.5, 4) * ripples))


def _rough(z: jax.Array, problem: Problem) -> jax.Array:
    """Ripples on three scales, with hardly any trend beneath them."""
    t = _between(problem.knobs[0], 0.5, 10) * problem.weights * z
    fade = _between(problem.knobs[1], 0.15, 0.6)
    ripples = _ripple(t) + fade * _ripple(3.7 * t) + fade**2 * _ripple(15.1 * t)
    return jnp.mean(ripples + _between(problem.knobs[2], 0.001, 0.1) * z**2)


def _terraced(z: jax.Array, problem: Problem) -> jax.Array:
    """A bowl or a cone, cut into level steps."""
    width = _between(problem.knobs[0], 0.03, 0.7)
    steps = width * jnp.abs(jnp.round(z / width)) * problem.weights
    return jnp.mean(jnp.where(problem.knobs[1] < 0.3, steps, steps**2))


def _mistakes(z: jax.Array, problem: Problem) -> jax.Array:
    """The share of tolerances that are missed: piecewise constant, and flat far away."""
    tolerance = _between(problem.knobs[0], 0.3, 1.5) * (0.1 + jnp.abs(problem.offsets))
    return jnp.mean(jnp.where(jnp.abs(z) > tolerance, 1.0, 0.0))


def _two_basins(z: jax.Array, problem: Problem) -> jax.Array:
    """A deep basin beside a shallow one, in a plain that levels off."""
    deep = _bowl(z, problem)
    shallow = jnp.mean(jnp.square(z - problem.offsets)) + _between(problem.knobs[0], 0.01, 0.3)
    height = jnp.minimum(deep, shallow)
    return height / (1 + _between(problem.knobs[1], 0.1, 3) * height)


def _wells(z: jax.Array, problem: Problem) -> jax.Array:
    """Each variable has a second, worse well."""
    other_well = jnp.square(z - _between(problem.knobs[0], 0.5, 2) * problem.offsets)
    return jnp.mean(jnp.square(problem.weights * z) * (other_well + 0.05 + 0.3 * problem.knobs[1]))


def _polynomial_fit(z: jax.Array, problem: Problem) -> jax.Array:
    """Least squares whose residuals hold products of the variables."""
    z = z * _between(problem.knobs[0], 0.3, 3)
    bends = problem.offsets * jnp.roll(z, 1) * (z + problem.knobs[1] * jnp.roll(z, 2))
    return jnp.mean(jnp.square(problem.weights * (z + bends + 0.2 * problem.knobs[2] * z**3)))


def _decay_fit(z: jax.Array, problem: Problem) -> jax.Array:
    """The amplitudes and rates of decays, fitted to a series: sloppy, and steep to one side."""
    times = jnp.linspace(0, _between(problem.knobs[0], 0.3, 3), 12)[:, None]
    rates = jnp.arange(len(z[1::2])) + jnp.abs(problem.offsets[1::2])

    def series(z: jax.Array) -> jax.Array:
        sizes = z[:-1:2] + _between(problem.knobs[1], 1, 5)
        return jnp.exp(-times * (rates + z[1::2])) @ sizes + len(z) % 2 * z[-1]

    return jnp.mean(jnp.square(series(z) - series(jnp.zeros_like(z))))


def _likelihood(z: jax.Array, problem: Problem) -> jax.Array:
    """As for counts with a log link: a ramp on one side, and an exponential wall on the other."""
    z = z * _between(problem.knobs[0], 0.5, 4)
    return jnp.mean(problem.weights * jnp.where(jnp.abs(z) < 0.01, z**2 / 2, jnp.expm1(z) - z))


def _craters(z: jax.Array, problem: Problem) -> jax.Array:
    """Bowls of many widths and depths, in a plain that levels off."""
    others = jnp.arange(1, _NUM_CRATERS, dtype=z.dtype)[:, None]
    centres = _between(problem.knobs[0], 1.5, 3) * jnp.sin(7 * others * problem.offsets[None])
    widths = jnp.exp(jnp.cos(5 * others**2 + problem.offsets[None]))
    depths = _between(problem.knobs[1], 0.02, 0.2) * others[:, 0] ** 0.5
    heights = jnp.mean(jnp.square((z[None] - centres) / widths), axis=1) + depths
    height = jnp.minimum(_bowl(z, problem), heights.min())
    return height / (1 + _between(problem.knobs[2], 0.1, 1) * height)


def _wave_fit(z: jax.Array, problem: Problem) -> jax.Array:
    """The frequencies and amplitudes of waves, fitted to a series. Most frequencies are traps."""
    times = jnp.linspace(0, _between(problem.knobs[0], 2, 8), 24)[:, None]
    frequencies = 1.5 * jnp.arange(len(z[1::2])) + 1 + jnp.abs(problem.offsets[1::2])

    def series(z: jax.Array) -> jax.Array:
        waves = jnp.sin(times * (frequencies + z[1::2])[None] + problem.offsets[None, :-1:2])
        return waves @ (z[:-1:2] + _between(problem.knobs[1], 2, 5)) + len(z) % 2 * z[-1]

    return jnp.mean(jnp.square(series(z) - series(jnp.zeros_like(z))))


# Each landscape with its share of the problems and the largest ratio of its weights.
FAMILIES = {
    "bowl": (_bowl, 4, 3000),
    "lopsided": (_lopsided, 1.5, 10),
    "valley": (_valley, 2, 1),
    "creased": (_creased, 1.5, 30),
    "flat_bottomed": (_flat_bottomed, 1, 30),
    "rippled": (_rippled, 4, 10),
    "fading_ripples": (_fading_ripples, 2.5, 50),
    "rough": (_rough, 2, 10),
    "terraced": (_terraced, 2, 30),
    "mistakes": (_mistakes, 0.7, 1),
    "two_basins": (_two_basins, 1, 30),
    "wells": (_wells, 1, 10),
    # Only `small_problems.py` draws these.
    "polynomial_fit": (_polynomial_fit, 0, 100),
    "decay_fit": (_decay_fit, 0, 1),
    "likelihood": (_likelihood, 0, 300),
    "craters": (_craters, 0, 10),
    "wave_fit": (_wave_fit, 0, 1),
}


def exact_values(problem: Problem, points: jax.Array) -> jax.Array:
    """Returns the values at a batch of points, without the noise."""
    shifted = (points - problem.optimum[None, :]) * problem.units[None, :]
    z = (shifted.reshape(-1, len(problem.mixing)) @ problem.mixing).reshape(points.shape)
    landscapes = [jax.vmap(family[0], in_axes=(0, None)) for family in FAMILIES.values()]
    values = jax.lax.switch(problem.family, landscapes, z, problem) ** problem.power
    return jnp.where(
        jnp.max(jnp.abs(points[:, :_NUM_WALLS]), axis=1) > problem.wall, jnp.nan, values
    )


def noisy_values(problem: Problem, key: jax.Array, points: jax.Array) -> jax.Array:
    """Returns the values as an optimizer sees them."""
    values = exact_values(problem, points) + problem.floor
    return values * jnp.exp(problem.noise * jax.random.normal(key, values.shape))


def sample_problem(rng: np.random.Generator, dimension: int, family: str | None = None) -> Problem:
    """Draws a problem. Above 128, `dimension` must be a power of two."""
    if family is None:
        shares = np.array([share for _, share, _ in FAMILIES.values()])
        family = str(rng.choice(list(FAMILIES), p=shares / shares.sum()))
    block = min(dimension, _MIXING_COST // dimension)
    coupled = int(rng.choice([1, math.gcd(block, 32), block], p=[0.22, 0.3, 0.48]))
    optimum = (
        rng.uniform(-1.7, 1.7, dimension) if rng.random() < 0.7 else rng.normal(size=dimension)
    )
    bound = wall = np.inf
    if rng.random() < 0.1:
        bound = rng.uniform(1, 2.5)
        optimum = np.clip(optimum, -bound, bound)
    elif rng.random() < 0.04:
        wall = np.abs(optimum[:_NUM_WALLS]).max() * rng.uniform(1.05, 2)
    fields = {
        "optimum": optimum,
        "units": _spectrum(rng, dimension, 100 if rng.random() < 0.12 else 1),
        "mixing": np.kron(np.eye(block // coupled), _rotation(rng, coupled)),
        "weights": _spectrum(rng, dimension, FAMILIES[family][2]),
        "offsets": rng.normal(size=dimension),
        "knobs": rng.random(3),
        "power": 1.0 if rng.random() < 0.6 else np.exp(rng.uniform(-0.9, 0.9)),
        "noise": np.exp(rng.uniform(-6, -2)) if rng.random() < 0.08 else 0.0,
        "bound": bound,
        "wall": wall,
        "floor": 0.0,
        "step_size": np.exp(rng.normal() * (0.4 if rng.random() < 0.85 else 2.5)),
    }
    arrays: dict[str, Any] = {name: np.asarray(value, np.float32) for name, value in fields.items()}
    arrays["family"] = np.int32(list(FAMILIES).index(family))
    return Problem(**arrays)


def _rotation(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def _spectrum(rng: np.random.Generator, size: int, largest_ratio: float) -> np.ndarray:
    """Returns weights of unit mean square: evenly spread, or with a few outliers."""
    spread = rng.random(size)
    few = spread < np.exp(rng.uniform(-4.5, -1.5))
    exponents = [spread, spread, spread**3, few, ~few][rng.integers(5)]
    weights = largest_ratio ** (np.sqrt(rng.random()) * exponents)
    return weights / np.sqrt(np.mean(weights**2))
