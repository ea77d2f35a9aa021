"""What an attack is after, and when an answer of the model reaches that."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.attacks.setup.options import AttackOptions
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import Norm
from zo_l2l_jax.core.threat import Threat, grid_spacing
from zo_l2l_jax.inputs.domain import Domain
from zo_l2l_jax.models.formats import Columns
from zo_l2l_jax.tasks.attack import distortion, margin, rival_margins


@struct.dataclass
class Goal:
    """`format` is that of the model's answers. See `attack` for the rest.

    Distortions are here between unit images. The user's are the domain's `scale` times as large.
    """

    key: jax.Array
    norm: Norm
    epsilon: float | None
    stop_at: float
    distortion_weight: float
    targeted: bool = struct.field(pytree_node=False)
    levels: int | None = struct.field(pytree_node=False)
    format: Columns = Columns()

    @classmethod
    def of(
        cls, options: AttackOptions, norm: Norm, domain: Domain, format: Columns, targeted: bool
    ) -> "Goal":
        radius, scale = options.radius, domain.scale
        epsilon = None if radius is None else _checked(radius, norm, domain) / scale
        stop_at = float(options.stop_at or 0) / scale if epsilon is None else math.inf
        key, weight = jax.random.key(options.seed), float(options.distortion_weight) * scale
        return cls(key, norm, epsilon, stop_at, weight, targeted, domain.levels, format)

    @property
    def threat(self) -> Threat:
        return Threat(self.norm, grid_spacing(self.levels), self.epsilon)

    def margins(self, logits: Any, column: Any) -> jax.Array:
        """One row for each row of logits. By them, any negative entry reaches the goal."""
        return -margin(logits, column)[:, None] if self.targeted else rival_margins(logits, column)

    def distortions(self, images: Any, clean: Any) -> jax.Array:
        """Each unit image's distortion, or infinity where it is beyond `epsilon`."""
        measured = distortion(images, clean, self.norm)
        if self.epsilon is None:
            return measured
        return jnp.where(is_within(measured, self.epsilon), measured, jnp.inf)

    def is_reached(self, answer: np.ndarray, aim: int) -> bool:
        """Whether the model is fooled: by its own decision, or else by its largest score."""
        if self.format.decision(answer) < 0:
            return False
        if (is_aim := self.format.chooses(answer[None], aim)) is not None:
            return bool(is_aim[0]) == self.targeted
        # A tie is no win, since it depends on who breaks it.
        best_other = np.delete(answer, aim).max()
        return bool(answer[aim] > best_other if self.targeted else answer[aim] < best_other)


def is_within(distortion: Any, radius: Any) -> Any:
    """An image on the surface of the ball may lie outside by float32's rounding."""
    return distortion <= radius * (1 + 1e-6) + 1e-7


def _checked(epsilon: Any, norm: Norm, domain: Domain) -> float:
    """Refuses a radius with which the verdict would be known in advance."""
    if epsilon > domain.scale * float(norm.measure(jnp.ones(domain.low.shape))):
        raise InputError(
            f"epsilon is {epsilon}, which allows any input. It is a share of the values' range: "
            f"for {epsilon} of 255 levels, give {epsilon}/255."
        )
    if domain.levels and epsilon < 0.999999 * grid_spacing(domain.levels):
        raise InputError(
            f"epsilon is {float(epsilon):g}, but the least change to these inputs is "
            f"1/{domain.levels - 1}. Raise it, or pass them as floats."
        )
    return float(epsilon)
