"""Any minimizer, at work in a learned frame."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Needs, Optimizer, PyTree, Verdict, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame
from zo_l2l_jax.optimizers.minimize.specialized.scout import Scout

_NEEDS = Needs(values="exact", variables="raw")


class SpecializedState(NamedTuple):
    x: PyTree
    start: jax.Array
    inner: Any  # The base optimizer's, in the frame's coordinates.
    sightings: jax.Array  # The values at the scout's landmarks.
    num_told: jax.Array


@dataclasses.dataclass(frozen=True)
class _Specialized:
    """The pure functions, under the options of one run."""

    base: Optimizer
    frame: Frame
    scout: Scout | None
    learned_start: bool
    options: Options

    @full_precision()
    def init(self, key: jax.Array, x0: PyTree) -> SpecializedState:
        x0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, jnp.float32)), x0)
        given, size = ravel_pytree(x0)[0], len(self.frame.start)
        if given.size != size:
            raise InputError(
                f"This optimizer was trained on problems of {size} variables, but x0 has "
                f"{given.size}. Give a problem of its family, or train another with meta_train."
            )
        start = jnp.asarray(self.frame.start, given.dtype) if self.learned_start else given
        sightings = jnp.zeros(self._num_landmarks, given.dtype)
        state = SpecializedState(x0, self._clip(start, x0), None, sightings, jnp.int32(0))
        inner = self._inner(state).init(key, jnp.zeros_like(given))
        return state._replace(x=self._to_caller(state, inner.x), inner=inner)

    @full_precision()
    def ask(self, state: SpecializedState) -> tuple[PyTree, SpecializedState]:
        points, inner = self._inner(state).ask(state.inner)
        flat = state.start[None] + self._frame(state.start).offsets(points)
        if self.scout is not None:
            landmarks = jnp.asarray(self.scout.landmarks, flat.dtype)[self._rows(state, len(flat))]
            flat = jnp.where(state.num_told < self._num_landmarks, landmarks, flat)
        unravel = ravel_pytree(state.x)[1]
        return jax.vmap(lambda x: unravel(self._clip(x, state.x)))(flat), state._replace(
            inner=inner
        )

    @full_precision()
    def tell(self, state: SpecializedState, values: Any) -> SpecializedState:
        inner = self._inner(state).tell(state.inner, values)
        if self.options.bounds is not None:  # A centre beyond a bound would see no slope.
            frame = self._frame(state.start)
            x = frame.start + frame.offsets(inner.x)
            inner = inner._replace(x=inner.x + frame.coordinates(self._clip(x, state.x) - x))
        after = state._replace(inner=inner)
        if self.scout is not None:
            scouted = self._scouted(state, jnp.asarray(values, state.start.dtype))
            after = _choose(state.num_told < self._num_landmarks, scouted, after)
        return after._replace(x=self._to_caller(after, after.inner.x))

    @full_precision()
    def verdict(self, state: SpecializedState) -> Verdict:
        verdict = self._inner(state).verdict(state.inner)
        return verdict._replace(x=self._to_caller(state, verdict.x))

    @property
    def _num_landmarks(self) -> int:
        return 0 if self.scout is None else len(self.scout.landmarks)

    def _rows(self, state: SpecializedState, count: int) -> jax.Array:
        """The landmarks of this step. The last step is filled up with the first again."""
        return (state.num_told + jnp.arange(count, dtype=jnp.int32)) % self._num_landmarks

    def _scouted(self, state: SpecializedState, values: jax.Array) -> SpecializedState:
        """Notes the values at landmarks. The start is right once all have been seen."""
        scout, usual = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, values.dtype), (self.scout, self.frame.start)
        )
        sightings = state.sightings.at[self._rows(state, len(values))].set(values)
        start = self._clip(usual + scout.shift(sightings), state.x)
        return SpecializedState(
            state.x, start, state.inner, sightings, state.num_told + len(values)
        )

    def _inner(self, state: SpecializedState) -> Optimizer:
        bounds, start = None, state.start
        # Only a frame without directions maps a box to a box.
        if self.options.bounds is not None and not len(self.frame.stretches):
            frame = self._frame(start)
            bounds = tuple(frame.coordinates(side - start) for side in self._sides(state.x))
        budget = jnp.maximum(self.options.budget - self._num_landmarks, 1)
        changes = {"bounds": bounds, "step_size": 1.0, "max_evals": budget}
        return self.base.under(dataclasses.replace(self.options, **changes))

    def _frame(self, start: jax.Array) -> Frame:
        return Frame(start, *(jnp.asarray(leaf, start.dtype) for leaf in self.frame[1:]))

    def _sides(self, like: PyTree) -> list[jax.Array]:
        return [ravel_pytree(side)[0] for side in self.options.box(like) or ()]

    def _clip(self, x: jax.Array, like: PyTree) -> jax.Array:
        return jnp.clip(x, *(side.astype(x.dtype) for side in self._sides(like)))

    def _to_caller(self, state: SpecializedState, z: jax.Array) -> PyTree:
        x = self._clip(state.start + self._frame(state.start).offsets(z), state.x)
        return ravel_pytree(state.x)[1](x)


def _choose(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    """Unlike `jnp.where`, this keeps float64 leaves in a program that is float32."""
    return jax.tree.map(lambda a, b: jax.lax.select(condition, a, b), if_true, if_false)


def specialized(
    base: Optimizer,
    frame: Frame,
    scout: Scout | None,
    *,
    max_evals: int,
    bounds: Any = None,
    learned_start: bool = True,
) -> Optimizer:
    """Runs `base` from 0, with a step size of 1, in the coordinates of `frame`.

    Args:
      base: an optimizer that is told a function's values.
      frame: what `meta_train` has learned of the family.
      scout: if there is one, the first evaluations go to its landmarks, and move the start.
      max_evals: the evaluations to plan for, unless a driver knows better.
      bounds: in any form that `minimize` takes. No query crosses them.
      learned_start: whether to start where the frame does. If so, `x0` gives only the form.
    """
    build = functools.partial(_build, base, frame, scout if learned_start else None, learned_start)
    options = base.options | Options.read(max_evals=max_evals, bounds=bounds)
    return configured(build, _NEEDS, options)


def _build(
    base: Optimizer, frame: Frame, scout: Scout | None, learned_start: bool, options: Options
) -> Optimizer:
    own = _Specialized(base, frame, scout, learned_start, options)
    num_points = base.under(Options(workers=options.workers)).num_points
    return Optimizer(own.init, own.ask, own.tell, num_points, verdict=own.verdict)
