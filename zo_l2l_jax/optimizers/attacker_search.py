"""One search for the nearest adversarial image: where to query and how to move.

Every rule here is a hand-set formula that a network's output corrects. Without
parameters the corrections are zero, which is the docs' ablation and training's start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.optimizers import attacker_estimator as estimator
from zo_l2l_jax.optimizers import attacker_network as network
from zo_l2l_jax.optimizers.attacker_geometry import TINY, Threat, blur, room, unit_rms
from zo_l2l_jax.optimizers.attacker_network import Params

# The numbers of maps and scalars that each network puts out.
_OUTPUTS = {"query": (len(estimator.PATTERNS) + 1, 1), "move": (3, 4)}


class Constants(NamedTuple):
    """The hand-set design."""

    probe: float = 0.2  # A probe's length, relative to the perturbation's.
    focus: float = 0.9  # How strongly the probes favour steep neighbourhoods.
    coarse: float = 0.6  # The amplitude of the other patterns, relative to the finest.
    noise: float = 0.08
    curvature: float = 0.3
    step: float = 1.4  # The first step's length, relative to the perturbation's.
    patience: float = 10.0  # The steps after which the step has fallen by sqrt(2).
    smoothing: float = 0.2  # The share of the blurred gradient in a step.
    forgetting: float = 0.1  # For each step as long as the perturbation.
    feedback: float = 0.8  # From the relative margin to the log of the radius.
    sharpness: float = 8.0  # Of the choice among rivals.
    start: float = 0.15  # The first radius, relative to the first estimated distance.


class Search(NamedTuple):
    """The state of one search. Images are C x H x W.

    Attributes:
        perturbation: The centre minus the clean image.
        radius: The distortion allowed at present; 0 before the first move.
        belief: What is known of the gradients.
        aim: The weight of each rival in the margin being lowered.
        lead: The last margin, as a share of the clean image's; negative once across.
        mean_lead: A running mean of `lead`.
        age: The moves made.
    """

    perturbation: jax.Array
    radius: jax.Array
    belief: estimator.Belief
    aim: jax.Array
    lead: jax.Array
    mean_lead: jax.Array
    age: jax.Array


class Probes(NamedTuple):
    """One step's queries, the centre first, and how far to trust them."""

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
    """Returns a search at the clean image, with a first guess of the gradients."""
    zero, one = jnp.zeros((), clean.dtype), jnp.ones((), clean.dtype)
    belief = estimator.Belief(gradients, jnp.ones_like(clean), one)
    aim = jnp.full(len(gradients), 1 / len(gradients), clean.dtype)
    return Search(jnp.zeros_like(clean), zero, belief, aim, one, one, zero)


def probe(
    params: Params | None,
    threat: Threat,
    search: Search,
    clean: jax.Array,
    key: jax.Array,
    constants: Constants = Constants(),
) -> Probes:
    """Chooses the next queries."""
    gradient = jnp.tensordot(search.aim, search.belief.gradients, 1)
    maps, (noise,) = _corrections(params, "query", threat, search, clean, gradient)
    interest = 0.3 + blur(unit_rms(gradient) ** 2)
    interest = jax.lax.stop_gradient(interest) ** constants.focus
    mix = jnp.array([1.0] + [constants.coarse] * (len(maps) - 2), clean.dtype)
    amplitudes = jnp.exp(maps[1:]) * mix.reshape(-1, 1, 1, 1) * jnp.sqrt(interest)[None]

    length = constants.probe * threat.length(jax.lax.stop_gradient(search.radius))
    rms = jnp.where(search.radius > 0, length / clean.size**0.5, 0.02)
    # Much less than a grey level would be rounded away.
    rms = jnp.clip(rms, jnp.maximum(0.7 * threat.spacing, 5e-4), 0.5)
    amplitudes = unit_rms(amplitudes) * rms / len(amplitudes) ** 0.5

    centre = threat.snap(clean + search.perturbation)
    return Probes(
        estimator.draw_queries(key, threat, centre, amplitudes),
        prior=jnp.exp(maps[0]),
        noise=constants.noise * jnp.exp(noise),
    )


def move(
    params: Params | None,
    threat: Threat,
    search: Search,
    clean: jax.Array,
    probes: Probes,
    margins: jax.Array,
    clean_margins: jax.Array,
    allowed: jax.Array,
    constants: Constants = Constants(),
) -> Search:
    """Learns from the probes' margins and moves against the nearest allowed rival.

    The radius grows while the centre is classified correctly and shrinks while it is
    not, so the centre slides along the decision boundary towards the clean image.
    """
    belief = estimator.observe(
        search.belief,
        probes.images[1:] - probes.images[:1],
        margins[1:] - margins[:1],
        prior=probes.prior,
        noise=probes.noise,
        curvature=constants.curvature,
    )
    gradients, centre = jax.lax.stop_gradient((belief.gradients, margins[0]))
    usable = gradients * jnp.minimum(4.0 * room(clean[None], -gradients), 1.0)
    steepness = jax.vmap(threat.steepness)(usable)
    distance = jnp.min(clean_margins / steepness, where=allowed, initial=jnp.inf)
    nearness = -centre / (steepness * distance)
    aim = jax.nn.softmax(constants.sharpness * nearness, where=allowed)
    lead = jnp.tanh(jnp.min(centre, where=allowed, initial=jnp.inf) / (aim @ clean_margins))
    search = search._replace(
        belief=belief, aim=aim, lead=lead, mean_lead=0.7 * search.mean_lead + 0.3 * lead
    )

    gradient = jnp.tensordot(aim, belief.gradients, 1)
    (gain, push, hold), (pace, growth, feedback, forgetting) = _corrections(
        params, "move", threat, search, clean, gradient
    )
    decay = jax.lax.rsqrt(1.0 + search.age / constants.patience)
    largest = threat.distortion(jnp.ones_like(clean))
    reached = jnp.minimum(search.radius, threat.distortion(search.perturbation))
    radius = jnp.where(lead < 0, reached, search.radius) * jnp.exp(
        constants.feedback * jnp.exp(feedback / 2) * lead
        + 0.05 * decay * (growth + jnp.sign(lead) * 0.3)
    )
    first_radius = jnp.minimum(
        constants.start * distance, 0.1 * largest**0.5 * jnp.where(threat.l1, 1.0, 2.0)
    )
    radius = jnp.clip(jnp.where(search.radius > 0, radius, first_radius), 1e-6, largest)

    descent = -unit_rms(gradient + constants.smoothing * 3.0 * blur(gradient))
    stride = constants.step * decay * jnp.exp(pace)
    scale = stride * threat.length(radius) / clean.size**0.5
    proposal = search.perturbation * jnp.exp(0.3 * decay * hold) + scale * (
        descent * jnp.exp(gain) + push
    )
    perturbation = threat.project(proposal, clean, radius)

    shift = jnp.sum((perturbation - search.perturbation) ** 2) / threat.length(radius) ** 2
    rate = constants.forgetting * jnp.exp(forgetting) * jnp.sqrt(jax.lax.stop_gradient(shift))
    return search._replace(
        perturbation=perturbation,
        radius=radius,
        belief=estimator.forget(belief, rate / (1.0 + rate)),
        age=search.age + 1,
    )


def _corrections(
    params: Params | None,
    name: str,
    threat: Threat,
    search: Search,
    clean: jax.Array,
    gradient: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Returns the maps and scalars of one network, or zeros without parameters."""
    if params is None:
        num_maps, num_scalars = _OUTPUTS[name]
        maps = jnp.zeros((num_maps, *clean.shape), clean.dtype)
        return maps, jnp.zeros(num_scalars, clean.dtype)
    rms = threat.length(search.radius + TINY) / clean.size**0.5
    scalars = [
        jnp.where(threat.l1, 1.0, -1.0),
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
    maps = network.value_features(clean, search.perturbation, gradient, search.belief.doubt)
    # Differentiating through the features makes the meta-gradient explode.
    features = jax.lax.stop_gradient((maps, jnp.array(scalars, clean.dtype)))
    return network.apply_network(params[name], *features)
