"""The white-box reference of the attack benchmarks, which sees the victim's gradients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.norms import NORMS, TINY
from zo_l2l_jax.core.threat import Threat


def fast_minimum_norm(
    victim: Callable[[jax.Array], jax.Array],
    image: jax.Array,
    label: jax.Array,
    *,
    norm: str,
    num_steps: int = 100,
    num_rivals: int = 4,
) -> jax.Array:
    """The least adversarial distortion that FMN (Pintor et al., 2021) finds, or infinity.

    It runs once against each of the `num_rivals` classes with the highest clean scores, and
    projects onto the ball and the box jointly.
    """
    threat = Threat(NORMS[norm])
    first_step = 3.0 if norm == "l1" else 1.0

    def margin(perturbation: jax.Array, rival: jax.Array) -> jax.Array:
        logits = victim((image + perturbation)[None])[0]
        return logits[label] - logits[rival]

    def against(rival: jax.Array) -> jax.Array:
        def step(index: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            perturbation, radius, best = carry
            value, gradient = jax.value_and_grad(margin)(perturbation, rival)
            distortion = threat.norm.measure(perturbation)
            length = jnp.linalg.norm(gradient) + TINY
            dual = jnp.abs(gradient).max() + TINY if norm == "l1" else length
            anneal = 0.01 + 0.99 * (1 + jnp.cos(jnp.pi * index / num_steps)) / 2
            best = jnp.where(value < 0, jnp.minimum(best, distortion), best)
            grown = jnp.where(jnp.isfinite(best), radius, distortion + value / dual)
            shrunk = jnp.minimum(radius * (1 - 0.1 * anneal), best)
            radius = jnp.where(value < 0, shrunk, grown * (1 + 0.1 * anneal))
            perturbation -= first_step * anneal * gradient / length
            return threat.project(perturbation, image, radius), radius, best

        start = (jnp.zeros_like(image), jnp.float32(0), jnp.float32(jnp.inf))
        return jax.lax.fori_loop(0, num_steps, step, start)[2]

    _, rivals = jax.lax.top_k(victim(image[None])[0].at[label].set(-jnp.inf), num_rivals)
    return jax.vmap(against)(rivals).min()
