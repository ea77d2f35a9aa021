"""The black-box attack of the paper's equation 6: hinge on the margin, plus distortion."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import NORMS, Norm, norm_named
from zo_l2l_jax.tasks.base import Report

START_STD = 1e-4
_TANH_SHRINK = 1 - 1e-6  # Keeps arctanh finite at black and white pixels.


class LabelledImage(NamedTuple):
    image: Any  # Floats in [0, 1].
    label: Any


def rival_margins(scores: jax.Array, label: jax.Array) -> jax.Array:
    """The label's score minus each other class's, along the last axis."""
    rivals = jnp.arange(scores.shape[-1] - 1)
    return scores[..., label, None] - scores[..., rivals + (rivals >= label)]


def margin(scores: jax.Array, label: jax.Array) -> jax.Array:
    """The label's score minus the best other class's: negative when misclassified."""
    return rival_margins(scores, label).min(-1)


def distortion(images: jax.Array, original: jax.Array, norm: Norm) -> jax.Array:
    """The distance from `original` to each of a batch of images."""
    # XLA sums ten times slower over axes that end in a single channel.
    return jax.vmap(norm.measure)(images.reshape(len(images), -1) - original.reshape(1, -1))


def attack_loss(margins: jax.Array, distortions: jax.Array, distortion_weight: Any) -> jax.Array:
    """The paper's equation 6."""
    return jnp.maximum(margins, 0) + distortion_weight * distortions


@struct.dataclass
class ImageAttack:
    """Minimizes `max(margin, 0) + distortion_weight * distortion` over a flat perturbation.

    Attributes:
      victim: a pytree that maps a batch of images to scores.
      distortion_weight: the paper's c.
      norm: the name of the distortion's norm.
      box: how images stay in [0, 1]: "clip", or "tanh" for a perturbation in arctanh space.
      grid: the perturbation's height and width, if it is to be rescaled bilinearly to the image.
    """

    victim: Any
    distortion_weight: float = struct.field(pytree_node=False, default=0.1)
    norm: str = struct.field(pytree_node=False, default="l1")
    box: str = struct.field(pytree_node=False, default="clip")
    grid: tuple[int, int] | None = struct.field(pytree_node=False, default=None)

    def __post_init__(self) -> None:
        norm_named(self.norm)
        if self.box not in ("clip", "tanh"):
            raise InputError(f"Unknown box '{self.box}'. Use clip or tanh.")

    def start(self, problem: LabelledImage, key: jax.Array) -> jax.Array:
        size = math.prod(self._perturbation_shape(problem.image))
        return START_STD * jax.random.normal(key, (size,), problem.image.dtype)

    def images(self, problem: LabelledImage, points: jax.Array) -> jax.Array:
        """The image that each point stands for."""
        change = points.reshape(len(points), *self._perturbation_shape(problem.image))
        if self.grid:
            change = jax.image.resize(change, (len(points), *problem.image.shape), "bilinear")
        if self.box == "clip":
            return jnp.clip(problem.image[None] + change, 0, 1)
        unbounded = jnp.arctanh((2 * problem.image[None] - 1) * _TANH_SHRINK)
        return (jnp.tanh(unbounded + change) + 1) / 2

    def query(
        self, problem: LabelledImage, points: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, Report]:
        images = self.images(problem, points)
        scores = self.victim(images)
        margins = margin(scores, problem.label)
        distortions = distortion(images, problem.image, NORMS[self.norm])
        losses = attack_loss(margins, distortions, self.distortion_weight)
        report = {
            "loss": losses[0],
            "margin": margins[0],
            "l1": distortion(images[:1], problem.image, NORMS["l1"])[0],
            "prediction": scores[0].argmax(),
            "image": images[0],
        }
        return self._feedback(problem, scores, losses), report

    def _feedback(self, problem: LabelledImage, scores: jax.Array, losses: jax.Array) -> jax.Array:
        return losses

    def _perturbation_shape(self, image: jax.Array) -> tuple[int, ...]:
        return (*self.grid, image.shape[-1]) if self.grid else image.shape


@struct.dataclass
class MarginAttack(ImageAttack):
    """The same attack as the learned attacker sees it: it asks for images and is told margins."""

    def start(self, problem: LabelledImage, key: jax.Array) -> jax.Array:
        return problem.image

    def images(self, problem: LabelledImage, points: jax.Array) -> jax.Array:
        return points

    def _feedback(self, problem: LabelledImage, scores: jax.Array, losses: jax.Array) -> jax.Array:
        return rival_margins(scores, problem.label)
