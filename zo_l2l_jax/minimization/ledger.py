"""The account of a run's evaluations. Every one of them passes through it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.losses import Loss
from zo_l2l_jax.core.optimizer import PyTree, Verdict
from zo_l2l_jax.core.values import keep_best, namespace
from zo_l2l_jax.minimization.objective import values_of
from zo_l2l_jax.minimization.space import Space


class Tally(NamedTuple):
    """The lowest point so far, and the count of non-finite values, in NumPy or JAX."""

    x: PyTree
    output: Any = np.nan
    fun: Any = np.inf
    num_nonfinite: Any = np.int32(0)

    def counting(self, points: PyTree, outputs: Any, values: Any) -> "Tally":
        (x, output), fun = keep_best((self.x, self.output), self.fun, (points, outputs), values)
        failed = (~namespace(values).isfinite(values)).sum(dtype="int32")
        return Tally(x, output, fun, self.num_nonfinite + failed)


class Ledger:
    """It is up to date even after an exception.

    Attributes:
      tally: holds the lowest point.
      favourite: under noise, the point that the optimizer prefers to the luckiest draw.
      history: the lowest finite value after each evaluation.
      nit: the batches that they came in.
    """

    def __init__(self, space: Space, loss: Loss | None, target: float) -> None:
        self.space, self.loss, self.target = space, loss, target
        self.tally = Tally(space.start)
        self.favourite: Tally | None = None
        self.nit, self.is_noisy, self.has_converged = 0, False, False
        self._room = self.history = np.empty(0)

    @property
    def nfev(self) -> int:
        return len(self.history)

    def record(self, points: PyTree, outputs: dict[int, Any], begun: int) -> None:
        """Notes a batch, of which `begun` were paid for and the rows in `outputs` have ended."""
        values, rows = np.full(begun, np.nan), list(outputs)
        if rows:
            stacked = np.stack(np.broadcast_arrays(*outputs.values()))
            values[: len(rows)] = ended = values_of(stacked, self.loss)
            points = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], points)
            self.tally = self.tally.counting(points, stacked, ended)
        self.extend(values, 1)

    def extend(self, values: np.ndarray, batches: int) -> None:
        """Adds to the history, which is copied only when it has doubled."""
        start, end = self.nfev, self.nfev + len(values)
        if end > len(self._room):
            self._room = np.resize(self._room, 2 * end)
        before = self.history[-1] if start else np.inf
        finite = np.where(np.isfinite(values), values, np.inf)
        self._room[start:end] = np.minimum(np.minimum.accumulate(finite), before)
        self.history, self.nit = self._room[:end], self.nit + batches
        self.history.flags.writeable = False

    def heed(self, verdict: Verdict) -> None:
        self.has_converged, self.favourite = bool(verdict.has_converged), None
        self.is_noisy = bool(verdict.is_noisy)
        if self.is_noisy:
            x = self.space.to_user(jax.tree.map(lambda z: np.asarray(z)[None], verdict.x), np)
            self.favourite = Tally(jax.tree.map(lambda leaf: leaf[0], x), fun=verdict.fun)
