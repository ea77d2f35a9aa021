"""One attack on one image within a radius, counted and judged at the model."""

import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

import zo_l2l_jax as zo
from benchmarks.attack.attack_metrics import distortions, is_within

_COMPILING = "/jax/core/compile/backend_compile_duration"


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
      margins: of each query, how far the model is from being fooled, in logits.
      model_seconds: the CPU time spent in the model.
      seconds: that spent here, the model's included.
    """

    def __init__(
        self,
        predict: Callable[[np.ndarray], Any],
        pixels: np.ndarray,
        label: int,
        goal: Goal,
        target: int | None = None,
    ) -> None:
        self.predict, self.pixels, self.label, self.goal = predict, pixels, label, goal
        self.image, self.target = pixels / np.float32(255), target
        self.margins: list[float] = []
        self.model_seconds = self.seconds = 0.0

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        """The logits of NHWC queries, which are 8-bit or in [0, 1]."""
        started = time.process_time()
        try:
            queries = queries / np.float32(255) if queries.dtype == np.uint8 else queries
            return np.stack([self._judge(query) for query in queries])
        finally:
            self.seconds += time.process_time() - started

    def _judge(self, query: np.ndarray) -> np.ndarray:
        [distortion] = distortions(query[None], self.image, self.goal.norm)
        is_near = is_within(distortion, self.goal.epsilon, slack=1e-3)
        if not is_near or abs(query - 0.5).max() > 0.5 + 1e-5:
            raise ValueError(f"A query left the ball or the box, at distortion {distortion}.")
        started = time.process_time()
        logits = np.asarray(self.predict(query[None]))[0]
        self.model_seconds += time.process_time() - started
        sign, code = (1, self.label) if self.target is None else (-1, self.target)
        self.margins.append(sign * float(logits[code] - np.delete(logits, code).max()))
        if self.margins[-1] < 0 or len(self.margins) == self.goal.budget:
            raise Finished
        return logits

    def run(self, attack: Callable[["Referee", int], Any], seed: int) -> dict[str, Any]:
        """Lets `attack` run to its end, and returns what happened."""
        events = set()

        def listen(event: str, *_: Any, **__: Any) -> None:
            events.add(event)

        jax.monitoring.register_event_duration_secs_listener(listen)
        started = time.process_time()
        try:
            result = attack(self, seed)
        except Finished as end:
            result = getattr(end, "attack_result", None)
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)
        passes = getattr(result, "surrogate_passes", None)
        return {
            "success": self.margins[-1] < 0,
            "queries": len(self.margins),
            "surrogate_passes": 0 if passes is None else int(passes[0]),
            "model_seconds": self.model_seconds,
            "own_seconds": time.process_time() - started - self.seconds,
            "compiled": _COMPILING in events,
            "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000,
            "margins": [round(margin, 4) for margin in self.margins],
        }


def ours(referee: Referee, seed: int, top_k: int | None = None, **options: Any) -> zo.AttackResult:
    """`zo.attack` on the 8-bit image. Its query of the clean image counts like any other.

    With `top_k`, it is told only that many classes and their probabilities.
    """

    def best_classes(queries: np.ndarray) -> list[dict[int, float]]:
        rows = special.softmax(referee(queries), axis=1)
        return [{int(i): float(row[i]) for i in np.argsort(-row)[:top_k]} for row in rows]

    norm, epsilon, budget = referee.goal
    return zo.attack(
        best_classes if top_k else referee,
        referee.pixels[None],
        [referee.label],
        targets=referee.target,
        norm=norm,
        epsilon=epsilon,
        max_queries=budget,
        seed=seed,
        **options,
    )


def square(referee: Referee, seed: int, *, first_share: float) -> None:
    """Square Attack from its authors' code, with their schedule for 10,000 queries.

    It lowers the margin, or with a target the cross-entropy, as they do.
    """
    import torch
    from pyautoattack.square import SquareAttack

    def predict(batch: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(referee(batch.permute(0, 2, 3, 1).numpy()))

    norm, epsilon, budget = referee.goal
    targeted = referee.target is not None
    attack = SquareAttack(
        predict,
        norm.capitalize(),
        budget,
        epsilon,
        first_share,
        targeted=targeted,
        resc_schedule=False,
    )
    image = torch.tensor(referee.image[None]).permute(0, 3, 1, 2).contiguous()
    attack.init_hyperparam(image)
    torch.manual_seed(seed)
    attack.attack_single_run(image, torch.tensor([referee.target if targeted else referee.label]))
