"""A search of the few directions in which a family's solutions differ, and then of all."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.optimizer import Optimizer, Verdict, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.optimizers.minimize.specialized.asked import Asked
from zo_l2l_jax.optimizers.minimize.specialized.stages import branch, only, totals

# Of the solutions' spread. Learned directions are seldom more exact, so finer steps are wasted.
_SUBSPACE_TOL = 0.01


class SubspaceState(NamedTuple):
    x: jax.Array
    narrow: Any  # The state of the search along the basis.
    full: Any
    is_narrow: jax.Array
    key: jax.Array
    asked: Asked


def subspace_first(narrow: Optimizer, full: Optimizer, basis: Any) -> Optimizer:
    """Runs `narrow` on the coefficients of the columns of `basis`, then `full` from where it ends.

    Only `full` can converge, so a solution outside the subspace is still found. The caller clips
    the points of `narrow`, since a box is no box in its coordinates. A point that was not asked for
    is of no use to `narrow`, so `full` takes over if one is the lowest so far. Under constraints,
    `full` runs alone.
    """
    return configured(functools.partial(_build, narrow, full, basis), full.needs, full.options)


def _build(narrow: Optimizer, full: Optimizer, basis: Any, options: Options) -> Optimizer:
    full = full.under(options)
    if options.is_equality is not None:
        return full
    feedback: Any = {"workers": full.num_points, "num_residuals": options.num_residuals}
    narrow = narrow.under(Options(step_size=1.0, tol=_SUBSPACE_TOL, **feedback))

    def lifted(coefficients: jax.Array) -> jax.Array:
        return coefficients @ jnp.asarray(basis.T, coefficients.dtype)

    def init(key: jax.Array, zero: jax.Array) -> SubspaceState:
        narrow_key, key = jax.random.split(key)
        first = narrow.init(narrow_key, zero[: basis.shape[1]])
        asked = Asked.empty(full.num_points, zero, basis.shape[1], options.workers)
        return SubspaceState(zero, first, full.init(key, zero), jnp.array(True), key, asked)

    def ask(state: SubspaceState) -> tuple[jax.Array, SubspaceState]:
        (few, first), (many, second) = narrow.ask(state.narrow), full.ask(state.full)
        points = jnp.where(state.is_narrow, lifted(few), many)
        second = jax.tree.map(functools.partial(jnp.where, state.is_narrow), state.full, second)
        return points, state._replace(narrow=first, full=second, asked=state.asked.add(points, few))

    def in_subspace(state: SubspaceState, values: Any, **at: Any) -> SubspaceState:
        first = narrow.tell(state.narrow, values, **at)
        x, goes_on = lifted(first.x), ~narrow.verdict(first).has_converged
        second = branch(goes_on, lambda: state.full, lambda: full.init(state.key, x))
        return SubspaceState(
            x, first, second, goes_on, state.key, state.asked.begin_stage(~goes_on)
        )

    def everywhere(state: SubspaceState, values: Any, **at: Any) -> SubspaceState:
        second = full.tell(state.full, values, **at)
        return state._replace(x=second.x, full=second)

    def tell(state: SubspaceState, values: Any, points: Any = None) -> SubspaceState:
        if points is not None:
            return tell_at(state, values, points)
        state = state._replace(asked=state.asked.close_last()[1])
        return branch(
            state.is_narrow, lambda: in_subspace(state, values), lambda: everywhere(state, values)
        )

    def tell_at(state: SubspaceState, values: Any, points: jax.Array) -> SubspaceState:
        found, asked = state.asked.recall(points)
        is_lower = totals(values, points.dtype) < narrow.verdict(state.narrow).fun
        ends = state.is_narrow & jnp.any(is_lower & ~found.is_asked)
        state = state._replace(is_narrow=state.is_narrow & ~ends, asked=asked.begin_stage(ends))

        def own_points() -> SubspaceState:
            own_values, coefficients = only(found.is_asked, (values, found.inner))
            return in_subspace(state, own_values, points=coefficients)

        return branch(
            jnp.where(state.is_narrow, found.is_asked, ~found.is_late).any(),
            lambda: branch(
                state.is_narrow, own_points, lambda: everywhere(state, values, points=points)
            ),
            lambda: state,
        )

    def verdict(state: SubspaceState) -> Verdict:
        first, second = narrow.verdict(state.narrow), full.verdict(state.full)
        first = first._replace(x=lifted(first.x), has_converged=False)
        return jax.tree.map(functools.partial(jnp.where, state.is_narrow), first, second)

    return Optimizer(init, ask, tell, full.num_points, verdict=verdict)
