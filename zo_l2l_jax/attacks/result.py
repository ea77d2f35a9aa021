"""What an attack returns."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zo_l2l_jax.attacks.robustness import Robustness


@dataclasses.dataclass(frozen=True, eq=False)
class AttackResult:
    """The outcome of `attack`. The attributes up to `history` have one entry per image.

    Distortions are norms of the change as a share of the bounds' range, so an
    image gives the same figure as uint8, in 0..1 or normalised.

    With several radii, the verdicts are those within the largest, `curve` has
    those within each, and the counts of queries and passes add up over all.

    Attributes:
      images: The least distorted adversarial image found, else the original, in
        the form that was given.
      status: "success"; "failure" if it withstood the search; "inconclusive" if the search shows
        nothing, as when the model answers NaN; or, not attacked, "misclassified" (wrong from the
        start) or "is_target" (of the target class). After an exception also "unfinished".
      queries: The rows that the model was given for this image, checks included.
      distortion: That of `images`; infinite without success.
      labels: The true class, as given or else as predicted for the original.
      predictions: The model's class for `images`, asked alone.
      history: An array of rows (queries made, distortion), one for each query
        that lowered the image's least distortion.
      norm: The name of the distortion's norm.
      epsilon: The most distortion that counted as a success, or None for any.
      idle_rows: The rows that the model scored for no image, while images were attacked side by
        side. They are no part of `queries`.
      surrogate_passes: For each image, the gradients that were taken of the surrogate, each one
        forward and one backward pass. They are no part of `queries`. None without a surrogate.
      feedback: What the searches were told: "scores", "labels", or "both" if only some images
        fell back on labels.
      changes: For a table, a DataFrame with the `row`, `column`, `old` and `new` value of each
        changed cell. Otherwise None.
      reasons: For each image, why it is inconclusive, or else "".
      gradients_are_masked: Whether queries alone fooled images that the model's own gradients did
        not. If so, no figure that rests on its gradients is to be trusted.
      attacker: The names in `pretrained` of the attackers that searched, with commas between
        them, and "custom" for an `optimizer` that was given.
      rests_on: What the attack drew on: "queries", "queries and the model's own gradients", or
        "queries and a surrogate's gradients".
    """

    images: Any
    status: np.ndarray
    queries: np.ndarray
    distortion: np.ndarray
    labels: np.ndarray
    predictions: np.ndarray
    history: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    norm: str = "l1"
    epsilon: float | None = None
    idle_rows: int = 0
    surrogate_passes: np.ndarray | None = None
    feedback: str = "scores"
    changes: Any = dataclasses.field(default=None, repr=False)
    reasons: Any = dataclasses.field(default=None, repr=False)
    gradients_are_masked: bool = False
    attacker: str = ""
    rests_on: str = "queries"
    _num_screened: int | None = dataclasses.field(default=None, repr=False)
    _smaller_radii: tuple[Robustness, ...] = dataclasses.field(default=(), repr=False)

    @property
    def success(self) -> np.ndarray:
        """Whether the attack turned a correctly classified image adversarial."""
        return self.status == "success"

    @property
    def misclassified(self) -> np.ndarray:
        """Whether the model was wrong about the original image."""
        return self.status == "misclassified"

    @property
    def inconclusive(self) -> np.ndarray:
        """Whether the image was not fooled, by a search that is no evidence of robustness."""
        return self.status == "inconclusive"

    @property
    def attacked(self) -> np.ndarray:
        """Whether the image counts towards a success rate."""
        return self.success | self.inconclusive | (self.status == "failure")

    @property
    def clean_accuracy(self) -> float:
        """The share of the images that the model got right, of those that it was asked about."""
        is_right = ~self.misclassified[: self._num_screened]
        return float(is_right.mean()) if len(is_right) else np.nan

    @property
    def robust_accuracy_range(self) -> tuple[float, float]:
        """The robust accuracy if none, and if all, of the undecided images are robust."""
        return self.curve[-1].robust_accuracy_range

    @property
    def robust_accuracy_interval(self) -> tuple[float, float]:
        """The exact binomial 95% interval for the robust accuracy, widened for undecided images.

        It allows for the images being a random sample, but not for a stronger attack.
        """
        return self.curve[-1].robust_accuracy_interval

    @property
    def curve(self) -> tuple[Robustness, ...]:
        """A point for each radius, from the smallest.

        Each has the `epsilon`, `status`, `reasons`, `robust_accuracy`, `robust_accuracy_range` and
        `robust_accuracy_interval` within that radius.
        """
        return (*self._smaller_radii, Robustness(self.epsilon, self.status, self.reasons))

    @property
    def robust_accuracy(self) -> float:
        """The share that it got right and was not fooled on. More queries may lower it.

        It is NaN, with a warning, while any image is undecided.
        """
        low, high = self.robust_accuracy_range
        if self.epsilon is None:
            message = "Without epsilon any change counts, so robust_accuracy means nothing."
            warnings.warn(f"{message} Set norm= and epsilon=, or read distortion.", stacklevel=2)
        elif low < high:
            warnings.warn(
                f"robust_accuracy is unknown, between {low:.1%} and {high:.1%}, since some inputs "
                "are inconclusive or unfinished. See status, reasons and robust_accuracy_range.",
                stacklevel=2,
            )
        return self.curve[-1].robust_accuracy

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
