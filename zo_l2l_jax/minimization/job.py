"""Any optimizer at work on a function, kept inside the bounds and away from non-finite values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from zo_l2l_jax.core.losses import Loss
from zo_l2l_jax.core.optimizer import Optimizer, PyTree, Verdict, with_x
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.outcome import MAX_CONSTRAINTS, Outcome
from zo_l2l_jax.core.step import Job, Run
from zo_l2l_jax.core.trees import select
from zo_l2l_jax.core.values import namespace, worst_for_nonfinite

_PADDED_SIZES = (8, 32, 128, 512, MAX_CONSTRAINTS)  # So that problems share their programs.


class Told(NamedTuple):
    """An answer for any points, which need not be those of the last batch.

    Attributes:
      points: in the optimizer's coordinates.
      values: what it is to be told of them.
      asks: whether a new batch is wanted. Otherwise the next step poses the last one again.
    """

    points: PyTree
    values: Any
    asks: Any


@struct.dataclass
class Minimization(Job):
    """Asks for points in the optimizer's coordinates, and is answered with their values.

    If the optimizer takes points, the answer may also be a `Told`, or None to ask for more.
    """

    given: Optimizer = struct.field(pytree_node=False)
    options: Options
    key: jax.Array
    origin: PyTree
    ignores_convergence: bool = struct.field(default=False, pytree_node=False, kw_only=True)

    @property
    def optimizer(self) -> Optimizer:
        return _confined(self.given.under(self.options), self.options.bounds)

    def start(self) -> Run:
        return Run(self.optimizer.init(self.key, self.origin))

    def start_knowing(self, points: PyTree, values: Any) -> Run:
        """The start of an optimizer that takes points, and is told these before it asks."""
        optimizer = self.given.under(self.options)
        inner = optimizer.tell(optimizer.init(self.key, self.origin), values, points=points)
        return Run(_ConfinedState(*optimizer.ask(inner), self.origin))

    def feedback(self, outputs: Any, constraints: Any, loss: Loss | None) -> Any:
        """What the optimizer is told of a batch."""
        if loss is not None:
            outputs = loss.transform(outputs) if self.options.num_residuals else loss.total(outputs)
        if self.options.is_equality is None:
            return outputs
        return Outcome(outputs, padded(constraints, -1))

    def review(self, before: Run, after: Run, report: Any) -> Verdict | None:
        return self.optimizer.verdict(after.state)

    def is_running(self, run: Run) -> jax.Array:
        """A run has diverged once its next points are not finite."""
        leaves = jax.tree.leaves(run.state.points)
        is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        if self.ignores_convergence:
            return is_finite
        return is_finite & jnp.logical_not(self.optimizer.verdict(run.state).has_converged)


def padded(constraints: Any, filling: Any) -> Any:
    """Fills up the last axis."""
    xp, (*batch, count) = namespace(constraints), constraints.shape
    size = next(size for size in _PADDED_SIZES if size >= count)
    spare = xp.full((*batch, size - count), filling, constraints.dtype)
    return xp.concatenate([constraints, spare], axis=-1)


class _ConfinedState(NamedTuple):
    points: PyTree  # Asked for in advance, so that divergence shows before they are evaluated.
    inner: Any
    last_finite: PyTree  # The last centre that had a finite value.


def _confined(optimizer: Optimizer, bounds: Any) -> Optimizer:
    needs_help = optimizer.needs.values in ("finite", "differences")

    def init(key: jax.Array, x0: PyTree) -> _ConfinedState:
        return _ConfinedState(*optimizer.ask(optimizer.init(key, x0)), x0)

    def tell(state: _ConfinedState, values: Any) -> _ConfinedState:
        last_finite = state.last_finite
        if values is None:
            return _ConfinedState(*optimizer.ask(state.inner), last_finite)
        if isinstance(values, Told):
            inner = optimizer.tell(state.inner, values.values, points=values.points)
            points, inner = select(values.asks, optimizer.ask(inner), (state.points, inner))
            return _ConfinedState(points, inner, last_finite)
        told = jax.tree.map(worst_for_nonfinite, values) if needs_help else values
        inner = optimizer.tell(state.inner, told)
        x = inner.x
        if needs_help:
            # Where nothing is finite there is no slope to climb back on.
            is_finite = jnp.isfinite(jax.tree.leaves(values)[0][0]).all()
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
