"""What an attack returns."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True, eq=False)
class AttackResult:
    """The outcome of `attack`; every attribute has one entry per image.

    Distortions are norms of the change as a share of the bounds' range, so an
    image gives the same figure as uint8, in 0..1 or normalised.

    Attributes:
      images: The least distorted adversarial image found, else the original, in
        the form that was given.
      status: "success", "failure", "misclassified" (wrong from the start) or
        "is_target" (of the target class). The last two are not attacked.
      queries: The rows that the model was given for this image, checks included.
      distortion: That of `images`; infinite without success.
      labels: The true class, as given or else as predicted for the original.
      predictions: The model's class for `images`, asked alone.
      history: An array of rows (queries made, distortion), one for each query
        that lowered the image's least distortion.
    """

    images: Any
    status: np.ndarray
    queries: np.ndarray
    distortion: np.ndarray
    labels: np.ndarray
    predictions: np.ndarray
    history: tuple[np.ndarray, ...] = dataclasses.field(repr=False)

    @property
    def success(self) -> np.ndarray:
        """Whether the attack turned a correctly classified image adversarial."""
        return self.status == "success"

    @property
    def misclassified(self) -> np.ndarray:
        """Whether the model was wrong about the original image."""
        return self.status == "misclassified"

    @property
    def attacked(self) -> np.ndarray:
        """Whether the image counts towards a success rate."""
        return self.success | (self.status == "failure")

    def distortion_at(self, queries: ArrayLike) -> np.ndarray:
        """Returns each image's least distortion within its first `queries` queries.

        Args:
          queries: A query count, or an array of them.

        Returns:
          An array of shape `(images, *queries.shape)`; infinite before success.
        """
        return np.array(
            [
                np.append(np.inf, found[:, 1])[found[:, 0].searchsorted(queries, "right")]
                for found in self.history
            ]
        )
