"""One step of any optimizer, kept inside the bounds and away from non-finite values."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.optimizer import Optimizer, PyTree
from zo_l2l_jax.minimization.space import Space
from zo_l2l_jax.optimizers.general.optimizer import GeneralOptimizer
from zo_l2l_jax.optimizers.paper.szvr_g import SzvrState
from zo_l2l_jax.optimizers.paper.zeroth_order import ZerothOrderState


class Search(NamedTuple):
    """An optimizer that has been asked for `points`, and waits for their values."""

    state: Any
    points: PyTree
    has_diverged: jax.Array
    last_finite: PyTree  # The last centre that had a finite value.
    lower: PyTree
    upper: PyTree


@dataclasses.dataclass(frozen=True)
class Stepper:
    """An optimizer's functions, and what a run may assume of them."""

    ask: Callable[[Any], tuple[PyTree, Any]]
    tell: Callable[[Any, Any], Any]
    num_points: int
    is_general: bool  # It ignores the values' scale, and copes with non-finite ones itself.
    ignores_offset: bool  # It reads only differences within a batch.

    @functools.partial(jax.jit, static_argnums=0)
    def advance(self, search: Search, values: jax.Array) -> Search:
        """Tells the values, and asks for the next points."""
        if self.is_general:
            state = self.tell(search.state, values)
            x = state.x
        else:
            finite = jnp.isfinite(values)
            worst = jnp.max(values, where=finite, initial=-jnp.inf)
            state = self.tell(
                search.state, jnp.where(finite, values, jnp.where(finite.any(), worst, 0))
            )
            # Where nothing is finite there is no slope to climb back on.
            x = _select(finite[0], state.x, search.last_finite)
            search = search._replace(
                last_finite=_select(finite[0], search.state.x, search.last_finite)
            )
        x = jax.tree.map(jnp.clip, x, search.lower, search.upper)
        points, state = self.ask(_with_x(state, x))
        return search._replace(state=state, points=points, has_diverged=~_all_finite(points))


def start_search(
    optimizer: Optimizer, key: jax.Array, space: Space, max_evals: int
) -> tuple[Stepper, Search]:
    """Initializes the optimizer and asks for its first points."""
    origin, lower, upper = jax.device_put((space.origin, *space.optimizer_bounds()))
    state = optimizer.init(key, origin)
    is_general = isinstance(optimizer, GeneralOptimizer)
    if is_general:
        budget, one = jnp.full_like(state.budget, float(max_evals)), jnp.ones_like(state.step_size)
        state = state._replace(budget=budget, step_size=one)  # `space` holds the step size.
    points, state = optimizer.ask(state)
    ignores_offset = is_general or isinstance(state, ZerothOrderState | SzvrState)
    stepper = Stepper(
        optimizer.ask, optimizer.tell, optimizer.num_points, is_general, ignores_offset
    )
    return stepper, Search(state, points, ~_all_finite(points), origin, lower, upper)


def _select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.jit
def _all_finite(tree: PyTree) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def _with_x(state: Any, x: PyTree) -> Any:
    """Replaces `state.x`. A state of another kind stays as it is; its queries are still clipped."""
    if "x" in getattr(state, "_fields", ()):
        return state._replace(x=x)
    if "x" in getattr(state, "__dataclass_fields__", ()):
        return dataclasses.replace(state, x=x)
    return state
