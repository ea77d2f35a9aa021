"""Any minimizer, at work in a learned frame."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.migration import Saved, with_defaults, with_own_x
from zo_l2l_jax.core.optimizer import Optimizer, PyTree, Verdict, configured, with_x
from zo_l2l_jax.core.options import DEFAULT_TOL, Options
from zo_l2l_jax.core.outcome import read_outcome
from zo_l2l_jax.core.points import read_points
from zo_l2l_jax.core.trees import as_floats, flatten
from zo_l2l_jax.optimizers.minimize.general.batches import noise
from zo_l2l_jax.optimizers.minimize.quadratic.optimizer import quadratic_optimizer
from zo_l2l_jax.optimizers.minimize.specialized.asked import Asked
from zo_l2l_jax.optimizers.minimize.specialized.emulated import emulated
from zo_l2l_jax.optimizers.minimize.specialized.emulator import Emulator
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame
from zo_l2l_jax.optimizers.minimize.specialized.logarithms import from_logs, to_logs
from zo_l2l_jax.optimizers.minimize.specialized.stages import branch, only, totals
from zo_l2l_jax.optimizers.minimize.specialized.start_regression import StartRegression
from zo_l2l_jax.optimizers.minimize.specialized.subspace import subspace_first

# The search waits for a slow landmark until this many times their number have been told. With
# eight workers and uneven run times, the last of twelve comes after about twice their number.
_PATIENCE = 3


class SpecializedState(NamedTuple):
    x: PyTree
    start: jax.Array
    inner: Any  # The base optimizer's, in the frame's coordinates.
    sightings: jax.Array  # The values at the landmarks, under the name that saved states have.
    num_told: jax.Array  # While landmarks were awaited.
    is_sighted: jax.Array
    asked: Asked

    def migrate_saved(self, saved: Saved) -> Saved:
        """Release 0.2.0 had one step under way at a time, and took the landmarks in order."""
        num_told = saved.get(".num_told", np.zeros_like(self.num_told))
        count = num_told // np.int32(self.asked.is_open.shape[-1])
        return with_defaults(
            with_own_x(self, saved),
            is_sighted=np.arange(self.sightings.shape[-1]) < num_told[..., None],
            asked=jax.tree.map(np.zeros_like, self.asked)._replace(num_asks=count),
        )

    @property
    def violation(self) -> jax.Array:
        """The most by which `x` misses a constraint, or 0 if it is feasible."""
        return getattr(self.inner, "violation", jnp.zeros(self.num_told.shape))


def specialized(
    base: Optimizer,
    params: dict[str, Any],
    *,
    max_evals: int,
    bounds: Any = None,
    learned_start: bool = True,
) -> Optimizer:
    """Runs `base` from 0, with a step size of 1, in the coordinates that `meta_train` has learned.

    It takes constraints if `base` does, and then skips its first stages: the landmarks, the
    emulator's jump and the subspace.

    It also takes any points if `base` does. The first stages keep their benefit when results come
    out of order, but what was asked for in one stage is not passed on to the next. A point of the
    caller's own ends them, though it ends the subspace's only if it is the lowest so far. If such
    points come before any `ask`, the search goes on from the best, and not from the learned start.

    Args:
      base: an optimizer that is told a function's values or residuals.
      params: a "frame", and any of these. "log_units": the frame is one of logarithms. "scout": a
        `StartRegression`, to whose landmarks the first evaluations go. "subspace": directions in
        the frame to search first. "emulator": an `Emulator` for the first search.
      max_evals: the evaluations to plan for, unless a driver knows better.
      bounds: in any form that `minimize` takes. No query crosses them.
      learned_start: whether to start where the frame does. If so, `x0` gives only the form.
    """
    if base.options.grid is not None:
        raise InputError("This optimizer has learned real variables. Drop integrality.")
    regression = None
    first = quadratic_optimizer(None, restarts=False) if "subspace" in params else base
    if learned_start and "scout" in params:
        regression = StartRegression(**params["scout"])
    if learned_start and "emulator" in params:
        first = emulated(first, Emulator(**params["emulator"]))
    inner = subspace_first(first, base, params["subspace"]) if "subspace" in params else first
    parts = (inner, Frame(**params["frame"]), params.get("log_units"), regression, learned_start)
    needs = dataclasses.replace(base.needs, values="exact", variables="raw", takes_grid=False)
    options = base.options | Options.read(max_evals=max_evals, bounds=bounds)
    return configured(functools.partial(_build, parts), needs, options)


def _build(parts: tuple[Any, ...], options: Options) -> Optimizer:
    base, frame, log_units, regression, learned_start = parts
    if options.is_equality is not None:
        # Clipping would put kinks into the constraints, so the search must know the bounds.
        frame, regression = frame if options.bounds is None else frame.upright(), None
    num_points = base.under(Options(workers=options.workers)).num_points
    own = _Specialized(options, base, frame, log_units, regression, learned_start, num_points)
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
    num_points: int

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
        state = SpecializedState(
            x=x0,
            start=self._clip(start, x0),
            inner=None,
            sightings=jnp.zeros(self._num_landmarks, given.dtype),
            num_told=jnp.int32(0),
            is_sighted=jnp.zeros(self._num_landmarks, bool),
            asked=Asked.empty(self.num_points, given, size, self.options.workers),
        )
        return self._with_inner(state, self._inner(state).init(key, jnp.zeros_like(given)))

    def ask(self, state: SpecializedState) -> tuple[PyTree, SpecializedState]:
        z, inner = self._inner(state).ask(state.inner)
        flat = state.start[None] + self._frame(state).offsets(z)
        if self.regression is not None:
            is_early = ~state.is_sighted.all()
            flat = jnp.where(is_early, self._early_points(state, self.regression), flat)
            inner = jax.tree.map(lambda old, new: jnp.where(is_early, old, new), state.inner, inner)
        points = self._to_caller(flat, state.x)
        asked = state.asked.add(_as_rows(points, state.x), z)
        return points, state._replace(inner=inner, asked=asked)

    def tell(self, state: SpecializedState, values: Any, points: PyTree = None) -> SpecializedState:
        points, count = (None, self.num_points) if points is None else read_points(points, state.x)
        told = read_outcome(values, count, self.options.num_residuals, self.options.is_equality)
        values = told.value if told.constraints is None else told
        if points is not None:
            return self._tell_at(state, values, _as_rows(points, state.x)) if count else state
        errors = self._rounding_errors(state)
        numbers, asked = state.asked.close_last()
        state = state._replace(asked=asked)
        if self.regression is None:
            return self._searched(state, values, errors)
        return branch(
            state.is_sighted.all(),
            lambda: self._searched(state, values, errors),
            lambda: self._at_landmarks(state, values, self._landmarks_of(numbers)),
        )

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

    @property
    def _num_scouted(self) -> int:
        """The points of the asks that hold landmarks. The last is filled up with the first."""
        return -(-self._num_landmarks // self.num_points) * self.num_points

    def _landmarks_of(self, numbers: jax.Array) -> jax.Array:
        """The landmark of each point with these numbers, or one too high where it has none."""
        count = self._num_landmarks
        return jnp.where(numbers < self._num_scouted, numbers % count, count)

    def _early_points(self, state: SpecializedState, regression: StartRegression) -> jax.Array:
        """The next landmarks or, while the last of them are awaited, points across the frame."""
        numbers, size = state.asked.points_of(state.asked.num_asks)[:, None], len(state.start)
        seeds = numbers * size + jnp.arange(size, dtype=jnp.int32)[None]
        spread = self._frame(state).offsets(noise(seeds.astype(jnp.uint32), state.start.dtype))
        landmarks = jnp.asarray(regression.landmarks, spread.dtype)[
            numbers[:, 0] % self._num_landmarks
        ]
        return jnp.where(numbers < self._num_scouted, landmarks, state.start[None] + spread)

    def _tell_at(self, state: SpecializedState, values: Any, rows: jax.Array) -> SpecializedState:
        sizes = jnp.abs(state.start) + self._frame(state).widths()
        if self.log_units is not None:  # A power is rounded in proportion to itself.
            sizes = jnp.where(self.log_units > 0, 0, sizes)
        found, asked = state.asked.recall(rows, sizes)
        state, logs = state._replace(asked=asked), to_logs(rows, self.log_units)
        is_inside = jnp.isfinite(logs)
        if box := self._box(state.x):
            is_inside &= (box[0][None] <= rows) & (rows <= box[1][None])
        is_usable = found.is_asked | is_inside.all(axis=1)
        is_callers, is_searched = is_usable & ~found.is_asked, found.is_asked & ~found.is_late
        if self.regression is not None:
            before, is_searched = state, is_searched & state.is_sighted.all()
            seen = jnp.where(found.is_asked, self._landmarks_of(found.numbers), self._num_landmarks)
            state = branch(
                before.is_sighted.all(),
                lambda: before,
                lambda: self._at_landmarks(before, values, seen, is_callers.any()),
            )

        def searched() -> SpecializedState:
            mapped = self._frame(state).coordinates(logs - state.start[None])
            if (bounds := self._inner_bounds(state)) is not None:  # Rounding must not cross them.
                mapped = jnp.clip(mapped, bounds[0][None], bounds[1][None])
            z = jnp.where(is_searched[:, None], found.inner, mapped)
            usable_values, z = only(is_usable, (values, z))
            return self._searched(state, usable_values, points=z)

        return branch(jnp.any(is_searched | is_callers), searched, lambda: state)

    def _rounding_errors(self, state: SpecializedState) -> jax.Array:
        """Of the last ask. In float32 they can be a large part of a step in a narrow frame."""
        (rows, z), frame = state.asked.last(), self._frame(state)
        logs = to_logs(rows, self.log_units)
        errors = (logs - state.start[None]) - frame.offsets(z)
        is_rounding = jnp.abs(errors) < jnp.finfo(logs.dtype).eps * jnp.abs(logs)  # And no clip.
        return frame.coordinates(jnp.where(is_rounding, errors, 0))

    def _searched(
        self, state: SpecializedState, values: Any, rounding_errors: Any = None, **at: Any
    ) -> SpecializedState:
        inner = self._inner(state, rounding_errors).tell(state.inner, values, **at)
        frame = self._frame(state)
        if self.options.bounds is not None and not self._keeps_boxes:
            x = frame.start + frame.offsets(inner.x)  # Beyond a bound it would see no slope.
            inner = with_x(inner, inner.x + frame.coordinates(self._clip(x, state.x) - x))
        return self._with_inner(state, inner)

    def _at_landmarks(
        self, state: SpecializedState, values: Any, landmarks: jax.Array, ends: Any = False
    ) -> SpecializedState:
        """Notes the values at landmarks. The start is right once all have been seen.

        If the stage `ends` before that, or has waited too long, the rest get their usual values.
        """
        regression, usual = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, state.start.dtype), (self.regression, self.frame.start)
        )
        seen = state.sightings.at[landmarks].set(totals(values, usual.dtype), mode="drop")
        is_sighted = state.is_sighted.at[landmarks].set(True, mode="drop")
        num_told = state.num_told + len(landmarks)
        ends |= is_sighted.all() | (num_told >= _PATIENCE * self._num_scouted)
        seen = jnp.where(ends & ~is_sighted, regression.usual, seen)
        after = state._replace(
            start=self._clip(usual + regression.shift(seen), state.x),
            sightings=seen,
            num_told=num_told,
            is_sighted=is_sighted | ends,
            asked=state.asked.begin_stage(ends),
        )
        return self._with_inner(after, state.inner)

    def _inner_bounds(self, state: SpecializedState) -> Any:
        if self.options.bounds is None or not self._keeps_boxes:
            return None
        frame = self._frame(state)
        return tuple((side - frame.start) / frame.scales for side in self._sides(state.x))

    def _inner(self, state: SpecializedState, rounding_errors: Any = None) -> Optimizer:
        frame, bounds = self._frame(state), self._inner_bounds(state)
        budget = jnp.maximum(self.options.budget - self._num_landmarks, 1)
        # No smaller step moves any variable.
        finest = jnp.finfo(frame.start.dtype).eps * jnp.min(jnp.abs(frame.start) / frame.widths())
        tol = jnp.maximum(DEFAULT_TOL if self.options.tol is None else self.options.tol, finest)
        changes: Any = {"bounds": bounds, "step_size": 1.0, "max_evals": budget, "tol": tol}
        changes["rounding_errors"] = rounding_errors
        if self.learned_start:  # That is a guess, whatever x0 is.
            changes["has_guess"] = None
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


def _as_rows(points: PyTree, like: PyTree) -> jax.Array:
    """A flat row for each point, rounded to the dtypes of `like`."""
    points = jax.tree.map(lambda leaf, own: jnp.asarray(leaf, own.dtype), points, like)
    return jax.vmap(lambda point: flatten(point)[0])(points)
