"""An attack with a surrogate: each step's answer brings a gradient beside the model's scores."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.search.job import AttackJob, Batch
from zo_l2l_jax.attacks.search.problem import Task
from zo_l2l_jax.attacks.search.runners import HostRunner
from zo_l2l_jax.core.options import AttackedInput
from zo_l2l_jax.core.step import Run
from zo_l2l_jax.models.surrogate import Surrogate


@struct.dataclass
class GuidedJob(AttackJob):
    """Passes on the optimizer's request for a gradient, in terms of the model's classes."""

    @property
    def attacked(self) -> AttackedInput:
        return super().attacked.replace(has_surrogate=True)  # type: ignore[attr-defined]

    def pose(self, run: Run, points: jax.Array) -> Batch:
        request = run.state.request

        def weighted_margins(logits: jax.Array) -> jax.Array:
            return jnp.dot(self.goal.margins(logits, self.problem.column)[0], request.weights)

        weights = jax.grad(weighted_margins)(self._clean_logits)[0]
        return super().pose(run, points)._replace(request=request._replace(weights=weights))

    def judge(self, run: Run, batch: Batch, answers: Any) -> Any:
        scores, gradient = answers
        margins, findings, report = super().judge(run, batch, scores)
        return (margins, gradient), findings, report


class GuidedRunner(HostRunner):
    """Asks the surrogate between the steps, when a gradient is due."""

    def __init__(
        self, job: AttackJob, oracle: Oracle, chunk_size: int | None, surrogate: Surrogate
    ) -> None:
        super().__init__(job, oracle, chunk_size)
        self._surrogate = surrogate
        self._own_classes: dict[int, int] = {}  # What the surrogate first took each input for.

    def _answer(self, batches: dict[Task, Batch]) -> list[Any]:
        gradients = [self._gradient(task.sample.position, batch) for task, batch in batches.items()]
        return list(zip(super()._answer(batches), gradients, strict=True))

    def _gradient(self, position: int, batch: Batch) -> np.ndarray:
        is_due, image, weights = jax.device_get(batch.request)
        if not is_due:
            return np.zeros_like(image)
        self._oracle.surrogate_passes[position] += 1
        gradient, self._own_classes[position] = self._surrogate.gradient(
            image, weights, self._own_classes.get(position, -1)
        )
        self._oracle.empty_gradients += not np.any(np.abs(gradient) > 0)
        return gradient
