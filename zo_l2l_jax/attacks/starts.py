"""Inputs of other classes, from which a search by labels can start."""

import dataclasses

import numpy as np

from zo_l2l_jax.attacks.case import Case
from zo_l2l_jax.inputs.domain import Domain

_MOST_VALUES = 20_000  # Of all starts of one search, unless there are only two.


@dataclasses.dataclass
class Starts:
    """A pool in the user's form. `classes` are their codes, or -1 where they are unknown."""

    images: np.ndarray
    classes: np.ndarray
    domain: Domain
    are_paired: bool = False  # Whether the pool holds one for each case, to be tried first.
    first_index: int = 0

    def __post_init__(self) -> None:
        self._count = min(
            len(self.images), int(np.clip(_MOST_VALUES // self.domain.low.size, 2, 24))
        )

    def for_case(self, case: Case) -> np.ndarray:
        """Unit images, in the order in which to try them. All cases get the same number."""
        is_useful = (
            self.classes != case.label if case.target is None else self.classes == case.target
        )
        (useful,) = np.nonzero(is_useful | (self.classes < 0))
        useful = useful if len(useful) else np.arange(len(self.images))
        order = useful[np.argsort(self.domain.distances(self.images[useful], case.image))]
        if len(order) > self._count and (self.classes < 0).all():
            # The nearest are likely to be of the image's own class.
            order = order[np.geomspace(1, len(order), self._count).round().astype(int) - 1]
        if self.are_paired:
            order = np.append(case.index - self.first_index, order)
        return np.stack(
            [self.domain.to_unit(i) for i in self.images[np.resize(order, self._count)]]
        )
