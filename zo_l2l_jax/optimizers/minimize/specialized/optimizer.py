"""Any minimizer, at work in a learned frame."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.migration import Saved, with_own_x
from zo_l2l_jax.core.optimizer import Needs, Optimizer, PyTree, Verdict, configured, with_x
from zo_l2l_jax.core.options import DEFAULT_TOL, Options
from zo_l2l_jax.core.trees import as_floats, flatten
from zo_l2l_jax.optimizers.minimize.quadratic.optimizer import quadratic_optimizer
from zo_l2l_jax.optimizers.minimize.specialized.emulated import emulated
from zo_l2l_jax.optimizers.minimize.specialized.emulator import Emulator
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame
from zo_l2l_jax.optimizers.minimize.specialized.logarithms import from_logs, to_logs
from zo_l2l_jax.optimizers.minimize.specialized.stages import branch
from zo_l2l_jax.optimizers.minimize.specialized.start_regression import StartRegression
from zo_l2l_jax.optimizers.minimize.specialized.subspace import subspace_first


class SpecializedState(NamedTuple):
    x: PyTree
    start: jax.Array
    inner: Any  # The base optimizer's, in the frame's coordinates.
    sightings: jax.Array  # The values at the landmarks, under the name that saved states have.
    num_told: jax.Array

    def migrate_saved(self, saved: Saved) -> Saved:
        return with_own_x(self, saved)


def specialized(
    base: Optimizer,
    params: dict[str, Any],
    *,
    max_evals: int,
    bounds: Any = None,
    learned_start: bool = True,
) -> Optimizer:
    """Runs `base` from 0, with a step size of 1, in the coordinates that `meta_train` has learned.

    Args:
      base: an optimizer that is told a function's values or residuals.
      params: a "frame", and any of these. "log_units": the frame is one of logarithms. "scout": a
        `StartRegression`, to whose landmarks the first evaluations go. "subspace": directions in
        the frame to search first. "emulator": an `Emulator` for the first search.
      max_evals: the evaluations to plan for, unless a driver knows better.
      bounds: in any form that `minimize` takes. No query crosses them.
      learned_start: whether to start where the frame does. If so, `x0` gives only the form.
    """
    regression = None
    first = quadratic_optimizer(None, restarts=False) if "subspace" in params else base
    if learned_start and "scout" in params:
        regression = StartRegression(**params["scout"])
    if learned_start and "emulator" in params:
        first = emulated(first, Emulator(**params["emulator"]))
    inner = subspace_first(first, base, params["subspace"]) if "subspace" in params else first
    parts = (inner, Frame(**params["frame"]), params.get("log_units"), regression, learned_start)
    needs = Needs(values="exact", variables="raw", takes_residuals=base.needs.takes_residuals)
    options = base.options | Options.read(max_evals=max_evals, bounds=bounds)
    return configured(functools.partial(_build, parts), needs, options)


def _build(parts: tuple[Any, ...], options: Options) -> Optimizer:
    own = _Specialized(options, *parts)
    num_points = own.base.under(Options(workers=options.workers)).num_points
    return Optimizer(own.init, own.ask, own.tell, num_points, verdict=own.verdict)


@dataclasses.dataclass(frozen=True)
class _Specialized:
    """The pure functions, under the options of one run."""

    options: Options
    base: Optimizer
    frame: Frame
    log_units: Any
    regression: StartRegression | None
    learned_start: bool

    def init(self, key: jax.Array, x0: PyTree) -> SpecializedState:
        x0 = as_floats(x0)
        given, size = flatten(x0)[0], len(self.frame.start)
        if given.size != size:
            raise InputError(
                f"This optimizer was trained on problems of {size} variables, but x0 has "
                f"{given.size}. Give a problem of its family, or train another with meta_train."
            )
        usual = jnp.asarray(self.frame.start, given.dtype)
        start = usual if self.learned_start else to_logs(given, self.log_units)
        values = jnp.zeros(self._num_landmarks, given.dtype)
        state = SpecializedState(x0, self._clip(start, x0), None, values, jnp.int32(0))
        return self._with_inner(state, self._inner(state).init(key, jnp.zeros_like(given)))

    def ask(self, state: SpecializedState) -> tuple[PyTree, SpecializedState]:
        points, inner = self._inner(state).ask(state.inner)
        flat = state.start[None] + self._frame(state).offsets(points)
        if self.regression is not None:
            landmarks = jnp.asarray(self.regression.landmarks, flat.dtype)
            is_early = state.num_told < self._num_landmarks
            flat = jnp.where(is_early, landmarks[self._rows(state, len(flat))], flat)
            inner = jax.tree.map(lambda old, new: jnp.where(is_early, old, new), state.inner, inner)
        return self._to_caller(flat, state.x), state._replace(inner=inner)

    def tell(self, state: SpecializedState, values: Any) -> SpecializedState:
        def searched() -> SpecializedState:
            inner, frame = self._inner(state).tell(state.inner, values), self._frame(state)
            if self.options.bounds is not None and not self._keeps_boxes:
                x = frame.start + frame.offsets(inner.x)  # Beyond a bound it would see no slope.
                inner = with_x(inner, inner.x + frame.coordinates(self._clip(x, state.x) - x))
            return self._with_inner(state, inner)

        if self.regression is None:
            return searched()
        is_early = state.num_told < self._num_landmarks
        return branch(is_early, lambda: self._at_landmarks(state, values), searched)

    def verdict(self, state: SpecializedState) -> Verdict:
        verdict = self._inner(state).verdict(state.inner)
        x = state.start + self._frame(state).offsets(verdict.x)
        return verdict._replace(x=self._to_caller(x, state.x))

    @property
    def _num_landmarks(self) -> int:
        return 0 if self.regression is None else len(self.regression.landmarks)

    @property
    def _keeps_boxes(self) -> bool:
        """Only a frame without directions maps a box to a box."""
        return not len(self.frame.stretches)

    def _rows(self, state: SpecializedState, count: int) -> jax.Array:
        """The landmarks of this step. The last step is filled up with the first again."""
        return (state.num_told + jnp.arange(count, dtype=jnp.int32)) % self._num_landmarks

    def _at_landmarks(self, state: SpecializedState, values: Any) -> SpecializedState:
        """Notes the values at landmarks. The start is right once all have been seen."""
        regression, usual = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, state.start.dtype), (self.regression, self.frame.start)
        )
        values = jnp.asarray(values, usual.dtype)
        values = values if self.options.num_residuals is None else jnp.sum(values**2, axis=1)
        seen = state.sightings.at[self._rows(state, len(values))].set(values)
        start = self._clip(usual + regression.shift(seen), state.x)
        after = state._replace(start=start, sightings=seen, num_told=state.num_told + len(values))
        return self._with_inner(after, state.inner)

    def _inner(self, state: SpecializedState) -> Optimizer:
        frame, bounds = self._frame(state), None
        if self.options.bounds is not None and self._keeps_boxes:
            bounds = tuple((side - frame.start) / frame.scales for side in self._sides(state.x))
        budget = jnp.maximum(self.options.budget - self._num_landmarks, 1)
        # No smaller step moves any variable.
        finest = jnp.finfo(frame.start.dtype).eps * jnp.min(jnp.abs(frame.start) / frame.widths())
        tol = jnp.maximum(DEFAULT_TOL if self.options.tol is None else self.options.tol, finest)
        changes: Any = {"bounds": bounds, "step_size": 1.0, "max_evals": budget, "tol": tol}
        return self.base.under(dataclasses.replace(self.options, **changes))

    def _with_inner(self, state: SpecializedState, inner: Any) -> SpecializedState:
        x = state.start + self._frame(state).offsets(inner.x)
        return state._replace(x=self._to_caller(x, state.x), inner=inner)

    def _frame(self, state: SpecializedState) -> Frame:
        shape = (jnp.asarray(leaf, state.start.dtype) for leaf in self.frame[1:])
        return Frame(state.start, *shape)

    def _box(self, like: PyTree) -> list[jax.Array]:
        dtype = flatten(like)[0].dtype
        return [flatten(side, dtype)[0] for side in self.options.box(like) or ()]

    def _sides(self, like: PyTree) -> list[jax.Array]:
        return [to_logs(side, self.log_units) for side in self._box(like)]

    def _clip(self, point: jax.Array, like: PyTree) -> jax.Array:
        return jnp.clip(point, *self._sides(like))

    def _to_caller(self, points: jax.Array, like: PyTree) -> PyTree:
        """One point or rows of them, within the bounds and in the form of `like`."""
        sides = (jnp.broadcast_to(side, points.shape) for side in self._box(like))
        return flatten(like)[1](jnp.clip(from_logs(points, self.log_units), *sides))
