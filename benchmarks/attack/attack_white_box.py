"""The white-box references of the attack benchmarks, which see the victim's gradients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.norms import NORMS, TINY
from zo_l2l_jax.core.threat import Threat


class _Fooled(Exception):
    """Carries the image that fooled the model."""


def apgd(
    network: Any, images: np.ndarray, labels: np.ndarray, norm: str, epsilon: float, seed: int
) -> np.ndarray:
    """The adversarial images of AutoAttack's APGD-CE and targeted APGD-DLR, else the clean ones.

    Both take 100 steps, and the second does so towards each of the nine nearest classes.
    `network` is a PyTorch module that takes NCHW batches; `images` and the result are NHWC.
    """
    import torch
    from pyautoattack.autopgd_base import APGDAttack, APGDAttack_targeted

    clean = torch.tensor(images).permute(0, 3, 1, 2).contiguous()
    classes = torch.tensor(labels).long()

    def predict(batch: torch.Tensor) -> torch.Tensor:
        logits = network(batch)
        # APGD takes all its steps even after a success. One image's verdict is known by then.
        if len(images) == 1 and logits.argmax() != classes[0]:
            raise _Fooled(batch.detach())
        return logits

    found = clean.clone()
    try:
        for attack in (APGDAttack, APGDAttack_targeted):
            if (left := predict(found).argmax(dim=1) == classes).any():
                search = attack(predict, norm=norm.capitalize(), eps=epsilon, seed=seed)
                found[left] = search.perturb(clean[left], classes[left]).detach()
    except _Fooled as fooled:
        [found] = fooled.args
    return found.permute(0, 2, 3, 1).numpy()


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
