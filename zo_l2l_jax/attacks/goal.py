"""What an attack is after, and the image that it works on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.attacks.readings import Columns
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import Norm
from zo_l2l_jax.core.threat import Threat, grid_spacing
from zo_l2l_jax.inputs.domain import Domain
from zo_l2l_jax.tasks.attack import distortion, margin, rival_margins


class Problem(NamedTuple):
    """One correctly classified image, and what is known of the model there."""

    index: Any
    image: Any  # In the user's form.
    label: Any  # The class to leave or, in a targeted attack, to reach.
    scores: Any
    are_probabilities: Any
    least_radius: Any = np.float32(0)
    noise: Any = np.float32(0)  # How far the logits of one image differ between queries.
    num_steps: Any = np.int32(0)
    cautious_steps: Any = np.int32(0)  # So many leave enough queries to check a random model.
    code: Any = np.int32(0)  # What the model calls that class, if it lists classes.
    patience: Any = np.int32(-1)  # After so many steps, flat scores end the search.
    starts: Any = None  # Unit images that may fool the model.

    def has_stalled(self, steps: Any, flat_steps: Any) -> Any:
        return (steps == self.patience) & (2 * flat_steps > steps)


@struct.dataclass
class Goal:
    """The settings of an attack; see `attack` for their meaning."""

    key: jax.Array
    norm: Norm
    epsilon: float | None
    stop_at: float
    distortion_weight: float
    targeted: bool = struct.field(pytree_node=False)
    levels: int | None = struct.field(pytree_node=False)
    reading: Columns = Columns()

    @property
    def threat(self) -> Threat:
        return Threat(self.norm, grid_spacing(self.levels), self.epsilon)

    def margins(self, logits: jax.Array, label: jax.Array) -> jax.Array:
        """One row for each row of logits. The goal is reached if any of its entries is negative."""
        return -margin(logits, label)[:, None] if self.targeted else rival_margins(logits, label)

    def distortions(self, images: jax.Array, clean: jax.Array) -> jax.Array:
        """Each unit image's distortion, or infinity where it is beyond `epsilon`."""
        measured = distortion(images, clean, self.norm)
        if self.epsilon is None:
            return measured
        # An image on the surface of the ball may lie outside by float32's rounding.
        return jnp.where(measured <= self.epsilon * (1 + 1e-6) + 1e-7, measured, jnp.inf)

    def is_reached(self, scores: np.ndarray, label: int) -> bool:
        """Judges one row of scores. A tie is no win: it depends on who breaks it."""
        best_other = np.delete(scores, label).max()
        return bool(scores[label] > best_other if self.targeted else scores[label] < best_other)


def check_epsilon(epsilon: Any, norm: Norm, domain: Domain) -> None:
    """Refuses a radius with which the verdict would be known in advance."""
    try:
        is_positive = np.ndim(epsilon) == 0 and 0 < epsilon < np.inf
    except TypeError:
        is_positive = False
    if not is_positive:
        raise InputError(f"epsilon is {epsilon!r}. Give a number above 0, such as 4 / 255.")
    if epsilon > float(norm.measure(jnp.ones(domain.low.shape))):
        raise InputError(
            f"epsilon is {epsilon}, which allows any image. It is a share of the values' range: "
            f"for {epsilon} of 255 levels, give {epsilon}/255."
        )
    if domain.levels and epsilon < 0.999999 * grid_spacing(domain.levels):
        raise InputError(
            f"epsilon is {float(epsilon):g}, but the least change to these images is "
            f"1/{domain.levels - 1}. Raise it, or pass float images."
        )
