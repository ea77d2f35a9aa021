"""One attack on one image within a radius, counted and judged at the model."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import zo_l2l_jax as zo

_ORDERS = {"l1": 1, "l2": 2, "linf": np.inf}


class Finished(Exception):
    """The model was fooled, or the budget is spent."""


class Goal(NamedTuple):
    """To fool the model within `epsilon` under `norm`, in at most `budget` queries."""

    norm: str
    epsilon: float
    budget: int


class Referee:
    """Stands at the model. It refuses a query outside the ball, and ends the attack at a success.

    Attributes:
      margins: of each query, the label's logit minus the largest other.
      model_seconds: the CPU time spent in the model.
    """

    def __init__(
        self, predict: Callable[[np.ndarray], Any], pixels: np.ndarray, label: int, goal: Goal
    ) -> None:
        self.predict, self.pixels, self.label, self.goal = predict, pixels, label, goal
        self.image = pixels / np.float32(255)
        self.margins: list[float] = []
        self.model_seconds = 0.0

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        """The logits of NHWC queries, which are 8-bit or in [0, 1]."""
        queries = queries / np.float32(255) if queries.dtype == np.uint8 else queries
        return np.stack([self._judge(query) for query in queries])

    def _judge(self, query: np.ndarray) -> np.ndarray:
        change = (query - self.image).ravel().astype(float)
        distortion = np.linalg.norm(change, _ORDERS[self.goal.norm])
        # Square Attack lands on the sphere itself, so float rounding must not count against it.
        if distortion > self.goal.epsilon * (1 + 1e-3) or abs(query - 0.5).max() > 0.5 + 1e-5:
            raise ValueError(f"A query left the ball or the box, at distortion {distortion}.")
        started = time.process_time()
        logits = np.asarray(self.predict(query[None]))[0]
        self.model_seconds += time.process_time() - started
        self.margins.append(float(logits[self.label] - np.delete(logits, self.label).max()))
        if self.margins[-1] < 0 or len(self.margins) == self.goal.budget:
            raise Finished
        return logits

    def run(self, attack: Callable[["Referee", int], Any], seed: int) -> dict[str, Any]:
        """Lets `attack` run to its end, and returns what happened."""
        started = time.process_time()
        try:
            result = attack(self, seed)
        except Finished as end:
            result = getattr(end, "attack_result", None)
        passes = getattr(result, "surrogate_passes", None)
        return {
            "success": self.margins[-1] < 0,
            "queries": len(self.margins),
            "surrogate_passes": 0 if passes is None else int(passes[0]),
            "model_seconds": self.model_seconds,
            "seconds": time.process_time() - started,
            "margins": [round(margin, 4) for margin in self.margins],
        }


def ours(referee: Referee, seed: int, **options: Any) -> zo.AttackResult:
    """`zo.attack` on the 8-bit image. Its query of the clean image counts like any other."""
    norm, epsilon, budget = referee.goal
    return zo.attack(
        referee,
        referee.pixels[None],
        [referee.label],
        norm=norm,
        epsilon=epsilon,
        max_queries=budget,
        seed=seed,
        **options,
    )


def square(referee: Referee, seed: int, *, first_share: float) -> None:
    """Square Attack from its authors' code, with their schedule for 10,000 queries."""
    import torch
    from pyautoattack.square import SquareAttack

    def predict(batch: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(referee(batch.permute(0, 2, 3, 1).numpy()))

    norm, epsilon, budget = referee.goal
    attack = SquareAttack(
        predict, norm.capitalize(), budget, epsilon, p_init=first_share, resc_schedule=False
    )
    image = torch.tensor(referee.image[None]).permute(0, 3, 1, 2).contiguous()
    attack.init_hyperparam(image)
    torch.manual_seed(seed)
    attack.attack_single_run(image, torch.tensor([referee.label]))
