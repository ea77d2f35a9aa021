"""Inputs of other classes, from which a search by labels can start."""

import dataclasses

import numpy as np

from zo_l2l_jax.attacks.setup.inputs import Inputs
from zo_l2l_jax.attacks.setup.screening import Sample
from zo_l2l_jax.inputs.domain import Domain

# Each start costs a query and a place in the optimizer's state. So a row gets many, a picture two.
_FEWEST_STARTS, _MOST_STARTS, _MOST_VALUES = 2, 24, 20_000


@dataclasses.dataclass(frozen=True)
class Starts:
    """A pool in the user's form. `classes` are their codes, or -1 where they are unknown."""

    images: np.ndarray
    classes: np.ndarray
    domain: Domain
    are_paired: bool = False  # Whether the pool holds one for each input, to be tried first.

    @classmethod
    def find(cls, inputs: Inputs, classes: np.ndarray, targeted: bool) -> "Starts | None":
        """The user's; or the inputs themselves, of these classes, where noise is no good start."""
        if (given := inputs.starts) is not None:
            return cls(given, np.full(len(given), -1), inputs.domain, len(given) == len(classes))
        if len(classes) > 1 and (targeted or inputs.noun == "row"):
            return cls(inputs.batch.copy(), classes, inputs.domain)  # Successes overwrite those.
        return None

    def for_sample(self, sample: Sample) -> list[np.ndarray]:
        """Unit images, in the order in which to try them. All samples get the same number."""
        fitting = np.clip(_MOST_VALUES // self.domain.low.size, _FEWEST_STARTS, _MOST_STARTS)
        count = min(len(self.images), int(fitting))
        is_useful = (self.classes == sample.aim) == (sample.target is not None)
        (useful,) = np.nonzero(is_useful | (self.classes < 0))
        useful = useful if len(useful) else np.arange(len(self.images))
        order = useful[np.argsort(self.domain.distances(self.images[useful], sample.image))]
        if len(order) > count and (self.classes < 0).all():
            # The nearest are likely to be of the image's own class.
            order = order[np.geomspace(1, len(order), count).round().astype(int) - 1]
        if self.are_paired:
            order = np.append(sample.position, order)
        return [self.domain.to_unit(image) for image in self.images[np.resize(order, count)]]
