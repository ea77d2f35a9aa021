"""Any optimizer at work on a function, kept inside the bounds and away from non-finite values."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from zo_l2l_jax.core.losses import Loss
from zo_l2l_jax.core.optimizer import Optimizer, PyTree, Verdict, with_x
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.step import Job, Run
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.core.values import worst_for_nonfinite


@struct.dataclass
class Minimization(Job):
    """Asks for points in the optimizer's coordinates, and is answered with their values."""

    given: Optimizer = struct.field(pytree_node=False)
    options: Options
    key: jax.Array
    origin: PyTree

    @property
    def optimizer(self) -> Optimizer:
        return _confined(self.given.under(self.options), self.options.bounds)

    def start(self) -> Run:
        return Run(self.optimizer.init(self.key, self.origin))

    def takes(self, shape: tuple[int, ...]) -> bool:
        """Whether the optimizer is prepared for outputs of this shape, or is told only values."""
        return self.options.num_residuals in (None, *shape)

    def taking(self, shape: tuple[int, ...]) -> "Minimization":
        if self.takes(shape):
            return self
        return dataclasses.replace(self, options=self.options | Options(num_residuals=shape[0]))

    def feedback(self, outputs: Any, loss: Loss | None) -> Any:
        """What the optimizer is told of a batch of outputs."""
        if loss is None:
            return outputs
        return loss.transform(outputs) if self.options.num_residuals else loss.total(outputs)

    def review(self, before: Run, after: Run, report: Any) -> Verdict | None:
        return self.optimizer.verdict(after.state)

    def is_running(self, run: Run) -> jax.Array:
        """A run has diverged once its next points are not finite."""
        leaves = jax.tree.leaves(run.state.points)
        is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        return is_finite & jnp.logical_not(self.optimizer.verdict(run.state).has_converged)


class _ConfinedState(NamedTuple):
    points: PyTree  # Asked for in advance, so that divergence shows before they are evaluated.
    inner: Any
    last_finite: PyTree  # The last centre that had a finite value.


def _confined(optimizer: Optimizer, bounds: Any) -> Optimizer:
    needs_help = optimizer.needs.values in ("finite", "differences")

    def init(key: jax.Array, x0: PyTree) -> _ConfinedState:
        return _ConfinedState(*optimizer.ask(optimizer.init(key, x0)), x0)

    def tell(state: _ConfinedState, values: jax.Array) -> _ConfinedState:
        last_finite = state.last_finite
        inner = optimizer.tell(state.inner, worst_for_nonfinite(values) if needs_help else values)
        x = inner.x
        if needs_help:
            # Where nothing is finite there is no slope to climb back on.
            is_finite = jnp.isfinite(values[0])
            x = select(is_finite, x, last_finite)
            last_finite = select(is_finite, state.inner.x, last_finite)
        inner = with_x(inner, x if bounds is None else jax.tree.map(jnp.clip, x, *bounds))
        return _ConfinedState(*optimizer.ask(inner), last_finite)

    return Optimizer(
        init,
        lambda state: (state.points, state),
        tell,
        optimizer.num_points,
        verdict=lambda state: optimizer.verdict(state.inner),
    )
