"""Specialized optimizers are told any points, in any order, and take constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.optimizers import families
from zo_l2l_jax.core.optimizer import Needs, Optimizer, Verdict, configured
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.meta.specializing.emulation import fit_emulator
from zo_l2l_jax.meta.specializing.start_regression import fit_regression
from zo_l2l_jax.optimizers.minimize.specialized.asked import Asked
from zo_l2l_jax.optimizers.minimize.specialized.emulated import emulated
from zo_l2l_jax.optimizers.minimize.specialized.optimizer import specialized
from zo_l2l_jax.optimizers.minimize.specialized.subspace import subspace_first

KEY, X0 = jax.random.key(0), np.zeros(3, np.float32)
ANSWER = np.float32([0.5, -0.3, 0.8])
BOUNDS = (-1.0, 1.0)
FRAME = {
    "start": np.float32([0.1, 0.2, -0.3]),
    "scales": np.float32([0.7, 1.3, 0.9]),
    "directions": np.float32([[0.6], [0.8], [0]]),
    "stretches": np.float32([3]),
}
LANDMARKS = 0.9 * np.vstack([np.eye(3), -np.ones(3)])


def bowl(points, answer=ANSWER):
    return ((points - answer) ** 2).sum(axis=-1)


def scout():
    answers = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    values = bowl(LANDMARKS, answers[:, None])
    return fit_regression(LANDMARKS, values, answers - FRAME["start"], []).regression._asdict()


class Log(NamedTuple):
    x: jax.Array
    asked: jax.Array
    told: jax.Array
    values: jax.Array
    num_asked: jax.Array
    num_told: jax.Array


def build_logger(options):
    """Asks for its start and then for points along a curve, and notes all that it is told."""

    def init(key, x0):
        rows = jnp.zeros((16, len(x0)))
        return Log(x0, rows, rows, rows[:, 0] + jnp.inf, jnp.int32(0), jnp.int32(0))

    def ask(log):
        point = log.x + jnp.sin(log.num_asked * np.float32([1.1, 2.3, 3.7])[: len(log.x)])
        asked = log.asked.at[log.num_asked].set(point)
        return point[None], log._replace(asked=asked, num_asked=log.num_asked + 1)

    def tell(log, values, points=None):
        points = log.asked[log.num_asked - 1][None] if points is None else points
        rows = log.num_told + np.arange(len(points))
        return log._replace(
            told=log.told.at[rows].set(points),
            values=log.values.at[rows].set(values.reshape(len(rows), -1)[:, 0]),
            num_told=log.num_told + len(rows),
        )

    def verdict(log):
        return Verdict(log.x, log.values.min(), False, log.num_told >= 4)

    return Optimizer(init, ask, tell, 1, verdict=verdict)


LOGGER = configured(build_logger, Needs(takes_points=True), Options())


class Stepper:
    """Tells one point at a time, under jit."""

    def __init__(self, optimizer, function=bowl):
        self.first = jax.jit(optimizer.init)(KEY, X0)
        self._ask, self._tell = jax.jit(optimizer.ask), jax.jit(optimizer.tell)
        self._function = function

    def ask(self, state, count):
        points = []
        for _ in range(count):
            point, state = self._ask(state)
            points.extend(np.asarray(point))
        return np.array(points), state

    def tell(self, state, points):
        for point in np.float32(points)[:, None]:
            state = self._tell(state, self._function(point), points=point)
        return state


@pytest.fixture(scope="module")
def scouting():
    parts = {"frame": FRAME, "scout": scout()}
    return Stepper(specialized(LOGGER, parts, max_evals=100, bounds=BOUNDS))


def test_landmarks_in_any_order_predict_the_start(scouting):
    points, state = scouting.ask(scouting.first, 7)
    np.testing.assert_allclose(points[:4], LANDMARKS)
    assert len(np.unique(points, axis=0)) == 7
    state = scouting.tell(state, points[[3, 5, 1, 0, 2, 4, 6]])
    assert state.inner.num_told == 0  # Late points would lead it away from the start.
    np.testing.assert_allclose(scouting.ask(state, 1)[0][0], ANSWER, atol=0.1)


def test_the_search_does_not_wait_for_a_lost_landmark(scouting):
    points, state = scouting.ask(scouting.first, 13)
    assert scouting.ask(scouting.tell(state, points[1:]), 1)[1].inner.num_asked == 1


def test_the_search_is_told_exactly_what_it_asked_for_although_that_was_clipped(scouting):
    points, state = scouting.ask(scouting.first, 4)
    points, state = scouting.ask(scouting.tell(state, points), 8)
    assert np.any(abs(points) == 1)
    log = scouting.tell(state, points[::-1]).inner
    np.testing.assert_array_equal(np.asarray(log.told)[:8], np.asarray(log.asked)[7::-1])


def test_a_callers_point_reaches_the_search_unless_it_is_out_of_bounds(scouting):
    state = scouting.tell(scouting.first, [[0, 0, 1.5], [0, np.nan, 0]])
    assert state.inner.num_told == 0 and not np.any(state.is_sighted)
    state = scouting.tell(state, [ANSWER])
    z, direction = np.asarray(state.inner.told)[0], FRAME["directions"][:, 0]
    offset = (z + 2 * direction * (z @ direction)) * FRAME["scales"]
    np.testing.assert_allclose(np.asarray(state.start) + offset, ANSWER, atol=1e-6)


def test_a_full_record_forgets_only_the_oldest_point_that_waits():
    asked = Asked.empty(1, np.zeros(2**17, np.float32), 1, None)
    asked = asked._replace(points=asked.points[..., :1])
    rows = np.float32([[[1]], [[2]], [[3]], [[4]]])
    asked = asked.add(rows[0], rows[0]).add(rows[1], rows[1]).recall(rows[1])[1]
    asked = asked.add(rows[2], rows[2])
    assert asked.recall(rows[0])[0].is_asked
    asked = asked.add(rows[3], rows[3])
    assert [bool(asked.recall(row)[0].is_asked[0]) for row in rows] == [False, False, True, True]


@pytest.fixture(scope="module")
def in_a_plane():
    return Stepper(subspace_first(LOGGER, LOGGER, np.float32([[1, 0.3], [0.7, -2], [0.1, 0]])))


def test_the_subspace_is_searched_in_any_order_and_then_all(in_a_plane):
    points, state = in_a_plane.ask(in_a_plane.first, 6)
    state = in_a_plane.tell(state, points[::-1])
    told, asked = np.asarray(state.narrow.told), np.asarray(state.narrow.asked)
    np.testing.assert_array_equal(told[:4], asked[5:1:-1])
    assert not state.is_narrow and state.full.num_told == 0
    points, state = in_a_plane.ask(state, 1)
    assert in_a_plane.tell(state, points).full.num_told == 1


def test_only_a_lower_point_of_the_callers_ends_the_subspace(in_a_plane):
    points, state = in_a_plane.ask(in_a_plane.first, 1)
    state = in_a_plane.tell(state, [*points, -ANSWER])
    assert state.is_narrow and state.narrow.num_told == 1
    state = in_a_plane.tell(state, [ANSWER])
    assert not state.is_narrow
    np.testing.assert_array_equal(np.asarray(state.full.told)[0], ANSWER)


def emulator():
    points = np.random.default_rng(0).normal(size=(8, 3, 3))
    return fit_emulator(-points[:, 0], points, points - points[:, :1])


@pytest.fixture(scope="module")
def jumping():
    optimizer = emulated(LOGGER, emulator()).under(Options(num_residuals=3, tol=1e-8))
    return Stepper(optimizer, lambda points: points - ANSWER)


def test_the_jump_waits_for_the_residuals_at_the_start(jumping):
    points, state = jumping.ask(jumping.first, 3)
    jumps, state = jumping.ask(jumping.tell(state, points[[2, 0, 1]]), 2)
    np.testing.assert_allclose(jumps[0], ANSWER, atol=0.05)
    # The second is worse than the start, which does not count against the jump.
    assert bowl(jumps[1]) > bowl(X0)
    log = jumping.tell(state, jumps[::-1]).inner
    np.testing.assert_array_equal(np.asarray(log.told)[: int(log.num_told)], jumps[::-1])


def test_no_jump_discards_a_callers_point(jumping):
    points, state = jumping.ask(jumping.first, 1)
    assert jumping.tell(state, [ANSWER, *points]).inner.num_told == 2


def test_telling_the_asked_points_equals_the_plain_tell_in_every_stage_under_vmap():
    stages = subspace_first(LOGGER, LOGGER, np.float32([[1], [0.7], [0.1]]))
    optimizer = specialized(stages, {"frame": FRAME, "scout": scout()}, max_evals=99, bounds=BOUNDS)

    def solve(answer):
        def step(state, _):
            points, state = optimizer.ask(state)
            values = bowl(points, answer)
            plain = optimizer.tell(state, values)
            return plain, (plain, optimizer.tell(state, values, points=points))

        return jax.lax.scan(step, optimizer.init(jax.random.PRNGKey(0), X0), length=10)[1]

    plain, with_points = jax.device_get(jax.jit(jax.vmap(solve))(np.stack([ANSWER, 2 * ANSWER])))
    assert plain.inner.full.num_told[:, -1].tolist() == [2, 2]
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-6), plain, with_points)


def test_the_general_optimizer_completes_batches_that_were_clipped():
    optimizer = families.specialized("general", {"frame": FRAME}, bounds=BOUNDS)
    assert optimizer.needs.takes_points and not optimizer.needs.takes_constraints
    stepper = Stepper(optimizer)
    points, state = stepper.ask(stepper.first, 2)
    assert len(np.unique(points, axis=0)) < len(points) == 40
    assert stepper.tell(state, points[::-1]).inner.step == 2


def test_constraints_and_bounds_are_met_in_a_rotated_frame_out_of_order():
    parts = {"frame": FRAME, "scout": scout(), "subspace": np.float32([[1], [1], [0]])}
    optimizer = families.specialized("quadratic", parts, bounds=BOUNDS, num_constraints=1)

    def simulate(points):
        return zo.Outcome(bowl(points, np.float32([2, 1, 1])), points[:, 1:2] + points[:, 2:] - 1)

    stepper = Stepper(optimizer, simulate)
    state = stepper.tell(stepper.first, [[1, 1, 1]])
    assert state.violation == 1
    for _ in range(30):
        points, state = stepper.ask(state, 2)
        state = stepper.tell(state, points[::-1])
    assert state.violation == 0
    np.testing.assert_allclose(state.x, [1, 0.5, 0.5], atol=1e-3)


def test_whole_numbers_are_refused():
    with pytest.raises(zo.InputError, match="Drop integrality"):
        families.specialized("quadratic", integrality=[True, False, False])
