"""From the verdicts within one radius to a robust accuracy, and how sure it is."""

import dataclasses

import numpy as np
from scipy.special import betaincinv

_TAIL = 0.025  # On each side of a 95% interval.


@dataclasses.dataclass(frozen=True, eq=False)
class Robustness:
    """One point of `AttackResult.curve`. The attributes mean what they do in `AttackResult`."""

    epsilon: float | None
    status: np.ndarray
    reasons: np.ndarray = dataclasses.field(repr=False)

    @property
    def robust_accuracy(self) -> float:
        low, high = self.robust_accuracy_range
        return low if low == high else np.nan

    @property
    def robust_accuracy_range(self) -> tuple[float, float]:
        fewest, most = self._robust_counts()
        return fewest / len(self.status), most / len(self.status)

    @property
    def robust_accuracy_interval(self) -> tuple[float, float]:
        """Clopper and Pearson's (1934), with each end at its worst case for the undecided."""
        (fewest, most), count = self._robust_counts(), len(self.status)
        low = betaincinv(fewest, count - fewest + 1, _TAIL) if fewest else 0
        high = betaincinv(most + 1, count - most, 1 - _TAIL) if most < count else 1
        return float(low), float(high)

    def _robust_counts(self) -> tuple[int, int]:
        """The fewest and the most inputs that may be robust.

        Inconclusive and unfinished inputs are undecided. So is a failure without a radius, since
        some change fools any classifier.
        """
        robust = ["is_target"] if self.epsilon is None else ["is_target", "failure"]
        is_broken = np.isin(self.status, ["success", "misclassified"])
        return int(np.isin(self.status, robust).sum()), int((~is_broken).sum())


def grounds(surrogate_passes: int, are_own: bool) -> str:
    """`AttackResult.rests_on`, after so many gradients, which `are_own` or a surrogate's."""
    whose = "the model's own" if are_own else "a surrogate's"
    return f"queries and {whose} gradients" if surrogate_passes else "queries"
