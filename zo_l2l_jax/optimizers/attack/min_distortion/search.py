"""One search for the nearest adversarial image: where to query and how to move.

The probes and the step are hand-set formulas that two networks' outputs correct. Without
parameters the corrections are zero, which is both the start of meta-training and its ablation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.core.norms import TINY
from zo_l2l_jax.core.threat import Threat, room
from zo_l2l_jax.optimizers.attack.images import box_blur, unit_rms
from zo_l2l_jax.optimizers.attack.min_distortion import estimator, network

# The numbers of maps and scalars that each network puts out.
_OUTPUTS = {"query": (len(estimator.PATTERNS) + 1, 1), "move": (3, 2)}

# The hand-set design. The shipped weights were trained to correct exactly these values.
_PROBE_LENGTH = 0.2  # Relative to the perturbation's.
_FIRST_PROBE_RMS, _LEAST_PROBE_RMS, _MOST_PROBE_RMS = 0.02, 5e-4, 0.5
_FOCUS, _FLAT_INTEREST = 0.9, 0.3  # How strongly probes favour steep places; what flat ones get.
_COARSE_AMPLITUDE = 0.6  # Of the other patterns, relative to the finest.
_NOISE = 0.08  # The variance of a measurement's own error, relative to the signal's.
_FIRST_RADIUS = 0.15  # Relative to the first estimate of the distance to the boundary.
_FEEDBACK = 0.8  # From the relative margin to the logarithm of the radius.
_CROSSING = 0.015  # The least change of that logarithm, at first.
_STRIDE = 1.4  # The first step's length, relative to the perturbation's.
_PATIENCE = 10.0  # The steps after which the stride has fallen by sqrt(2).
_SMOOTHING = 0.6  # The weight of the blurred gradient in a step.
_FORGETTING = 0.1  # For a move as long as the perturbation.
_SHARPNESS = 5.0  # Of the first choice among rivals.
_EXACT = 0.005  # Below this surprise, the model answers like a linear one.


class Search(NamedTuple):
    """The state of one search. Images are C x H x W.

    Attributes:
      perturbation: the centre minus the clean image.
      radius: the distortion allowed at present; 0 before the first move.
      belief: what is known of the gradients.
      aim: the weight of each rival in the margin that is being lowered.
      lead: the last margin as a share of the clean image's, squashed; negative once across.
      mean_lead: a running mean of `lead`.
      age: the moves made.
    """

    perturbation: jax.Array
    radius: jax.Array
    belief: estimator.Belief
    aim: jax.Array
    lead: jax.Array
    mean_lead: jax.Array
    age: jax.Array

    @property
    def gradient(self) -> jax.Array:
        """The estimated gradient of the margin aimed at."""
        return jnp.tensordot(self.aim, self.belief.gradients, 1)


class Rivals(NamedTuple):
    """The classes that an attack follows.

    Attributes:
      columns: where their margins stand among those told.
      clean_margins: their margins at the clean image.
      allowed: which of them the search may aim at.
    """

    columns: jax.Array
    clean_margins: jax.Array
    allowed: jax.Array

    def least(self, values: jax.Array) -> jax.Array:
        """The least of one value for each rival, among those allowed."""
        return jnp.min(values, where=self.allowed, initial=1 / TINY)


class Probes(NamedTuple):
    """One step's queries, the centre first, and the variances with which to read their answers."""

    images: jax.Array
    prior: jax.Array
    noise: jax.Array


def init_params(key: jax.Array, width: int) -> Params:
    """Returns untrained networks, which act exactly as the hand-set design."""
    keys = jax.random.split(key, len(_OUTPUTS))
    return {
        name: network.init_network(key, width, *sizes)
        for key, (name, sizes) in zip(keys, _OUTPUTS.items(), strict=True)
    }


def start_search(clean: jax.Array, gradients: jax.Array) -> Search:
    """Returns a search at the clean image, with a first guess of each rival's gradient."""
    zero, one = jnp.zeros((), clean.dtype), jnp.ones((), clean.dtype)
    belief = estimator.Belief(gradients, jnp.ones_like(clean), one)
    aim = jnp.full(len(gradients), 1 / len(gradients), clean.dtype)
    return Search(jnp.zeros_like(clean), zero, belief, aim, one, one, zero)


def probe(
    params: Params | None, threat: Threat, search: Search, clean: jax.Array, key: jax.Array
) -> Probes:
    """Chooses the next queries."""
    maps, (noise,) = _corrections(params, "query", threat, search, clean)
    gradient, radius = jax.lax.stop_gradient((search.gradient, search.radius))
    interest = (_FLAT_INTEREST + _blur(unit_rms(gradient) ** 2)) ** (_FOCUS / 2)
    mix = jnp.array([1.0] + [_COARSE_AMPLITUDE] * (len(estimator.PATTERNS) - 1), clean.dtype)
    amplitudes = jnp.exp(maps[1:]) * mix.reshape(-1, 1, 1, 1) * interest[None]

    rms = _PROBE_LENGTH * threat.norm.length(radius, clean.size) / clean.size**0.5
    rms = jnp.where(radius > 0, rms, _FIRST_PROBE_RMS)
    # Much less than a grey level would be rounded away, or lost in the scores' own rounding.
    rms = jnp.clip(rms, jnp.maximum(0.7 * threat.spacing, _LEAST_PROBE_RMS), _MOST_PROBE_RMS)
    amplitudes = unit_rms(amplitudes) * rms / len(amplitudes) ** 0.5

    centre = threat.snap(clean + search.perturbation)
    images = estimator.draw_queries(key, threat, centre, amplitudes)
    return Probes(images, prior=jnp.exp(maps[0]), noise=_NOISE * jnp.exp(noise))


def move(
    params: Params | None,
    threat: Threat,
    search: Search,
    clean: jax.Array,
    rivals: Rivals,
    probes: Probes,
    margins: jax.Array,
) -> Search:
    """Learns from the probes' margins and moves against the nearest allowed rival.

    The radius grows while the centre is classified correctly and shrinks while it is not, so
    the centre slides along the decision boundary towards the clean image.
    """
    displacements, differences = probes.images[1:] - probes.images[:1], margins[1:] - margins[:1]
    belief = estimator.observe(
        search.belief, displacements, differences, prior=probes.prior, noise=probes.noise
    )
    search, distance = _take_aim(threat, search._replace(belief=belief), clean, rivals, margins[0])
    (gain, push, hold), (pace, forgetting) = _corrections(params, "move", threat, search, clean)
    decay = jax.lax.rsqrt(1.0 + search.age / _PATIENCE)

    # The sign keeps the centre crossing the boundary, rather than creeping up to one side of it.
    change = _FEEDBACK * search.lead + _CROSSING * decay * jnp.sign(search.lead)
    radius = _next_radius(threat, search, change, distance)
    length = threat.norm.length(radius, clean.size)

    gradient = search.gradient
    direction = push - jnp.exp(gain) * unit_rms(gradient + _SMOOTHING * _blur(gradient))
    step = _STRIDE * decay * jnp.exp(pace) * length / clean.size**0.5 * direction
    kept = search.perturbation * jnp.exp(0.3 * decay * hold)
    perturbation = threat.project(kept + step, clean, radius)

    moved = jnp.linalg.norm(perturbation - search.perturbation) / length
    staleness = _FORGETTING * jnp.exp(forgetting) * jax.lax.stop_gradient(moved)
    return search._replace(
        perturbation=perturbation,
        radius=radius,
        belief=estimator.forget(belief, staleness / (1.0 + staleness)),
        age=search.age + 1,
    )


def _take_aim(
    threat: Threat, search: Search, clean: jax.Array, rivals: Rivals, margins: jax.Array
) -> tuple[Search, jax.Array]:
    """Weighs the rivals by how near their boundaries seem, and commits more with every step.

    Returns:
      The search, and the estimated distance of the nearest boundary from the clean image.
    """
    gradients = search.belief.gradients
    usable = gradients * jnp.minimum(4.0 * room(clean[None], -gradients), 1.0)
    steepness = jax.vmap(threat.norm.steepness)(usable)
    distance = rivals.least(rivals.clean_margins / steepness)
    sharpness = _SHARPNESS * (1.0 + search.age / _PATIENCE)
    aim = jax.nn.softmax(-sharpness * margins / (steepness * distance), where=rivals.allowed)
    aim, distance = jax.lax.stop_gradient((aim, distance))
    lead = jnp.tanh(rivals.least(margins) / (aim @ rivals.clean_margins))
    mean_lead = 0.7 * search.mean_lead + 0.3 * lead
    return search._replace(aim=aim, lead=lead, mean_lead=mean_lead), distance


def _next_radius(
    threat: Threat, search: Search, change: jax.Array, distance: jax.Array
) -> jax.Array:
    """On a plateau nothing moves, but the radius and with it the probes go on growing."""
    largest = threat.norm.measure(jnp.ones_like(search.perturbation))
    first = _FIRST_RADIUS * jnp.minimum(distance, jnp.sqrt(largest))
    reached = jnp.minimum(search.radius, threat.norm.measure(search.perturbation))
    later = jnp.where(search.lead < 0, reached, search.radius) * jnp.exp(change)
    return jnp.clip(jnp.where(search.radius > 0, later, first), 1e-6, largest)


def _blur(maps: jax.Array) -> jax.Array:
    return box_blur(maps, estimator.cell_size(maps.shape))


def _corrections(
    params: Params | None, name: str, threat: Threat, search: Search, clean: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the maps and scalars of one network, or zeros without parameters."""
    if params is None:
        num_maps, num_scalars = _OUTPUTS[name]
        return jnp.zeros((num_maps, *clean.shape), clean.dtype), jnp.zeros(num_scalars, clean.dtype)
    # Differentiating through the features would make the meta-gradient noisier and dearer.
    search = jax.lax.stop_gradient(search)
    rms = threat.norm.length(search.radius + TINY, clean.size) / clean.size**0.5
    scalars = [
        threat.norm.sparsity,
        jnp.tanh(threat.spacing / rms),
        jnp.tanh(8.0 * rms),
        2.0 * search.lead,
        jnp.tanh(20.0 * search.lead),
        jnp.tanh(5.0 * search.mean_lead),
        2.0 * search.belief.surprise - 1.0,
        2.0 * jnp.max(search.aim) - 1.0,
        2.0 / (1.0 + search.age / 3.0),
        2.0 / (1.0 + search.age / 30.0) - 1.0,
    ]
    maps = network.value_features(clean, search.perturbation, search.gradient, search.belief.doubt)
    maps, numbers = network.apply_network(params[name], maps, jnp.array(scalars, clean.dtype))
    # The maps guess what the estimate misses. Once it predicts the answers exactly, they would keep
    # the probes where all is known and bend the step. A sparse step still needs them to choose.
    doubt = jnp.minimum(search.belief.surprise / _EXACT, 1.0) ** 2
    return maps * jnp.maximum(doubt, threat.norm.sparsity), numbers
