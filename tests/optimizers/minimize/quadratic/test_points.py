"""`tell` with points, and `ask` while others are pending."""

import jax
import numpy as np
import pytest

import zo_l2l_jax as zo

OPTIMIZER = zo.pretrained("quadratic", bounds=(-4, 4))
ANSWER = np.array([1.0, -2.0])


def first(optimizer=OPTIMIZER):
    return optimizer.init(jax.random.key(0), np.array([3.0, 4.0]))


def valley(points):
    x = np.asarray(points) - ANSWER
    return np.cosh(x[:, 0] - x[:, 1]) - 1 + 0.1 * np.sum(x**2, axis=1)


def test_telling_the_asked_points_is_the_plain_tell():
    plain = state = first()
    for _ in range(15):
        (expected, plain), (points, state) = OPTIMIZER.ask(plain), OPTIMIZER.ask(state)
        np.testing.assert_allclose(np.asarray(points), np.asarray(expected), atol=1e-6)
        plain = OPTIMIZER.tell(plain, valley(expected))
        state = OPTIMIZER.tell(state, valley(points), points=points)


@pytest.mark.parametrize(("under_way", "seed"), [(3, 0), (8, 1), (8, 2), (40, 3)])
def test_converges_on_results_in_any_order_and_repeats_no_pending_point(under_way, seed):
    rng, state, pending = np.random.default_rng(seed), first(), []
    for _ in range(2000):
        while len(pending) < under_way:
            points, state = OPTIMIZER.ask(state)
            assert not any(np.array_equal(points, other) for other in pending)
            pending.append(np.asarray(points))
        points = pending.pop(rng.integers(under_way))
        state = OPTIMIZER.tell(state, valley(points), points=points)
        if state.has_converged:
            break
    assert state.has_converged
    np.testing.assert_allclose(np.asarray(state.x), ANSWER, atol=1e-6)


def test_points_that_fix_a_quadratic_lead_straight_to_its_minimum():
    points = ANSWER + 0.3 * np.random.default_rng(0).normal(size=(20, 2))
    values = np.sum((points - ANSWER) ** 2 * [1, 5], axis=1)
    asked, _ = OPTIMIZER.ask(OPTIMIZER.tell(first(), values, points=points))
    np.testing.assert_allclose(np.asarray(asked)[0], ANSWER, atol=1e-3)


def test_a_lower_point_withdraws_convergence_unless_it_is_out_of_bounds():
    state = first()
    while not state.has_converged:
        points, state = OPTIMIZER.ask(state)
        state = OPTIMIZER.tell(state, valley(points), points=points)
    state = OPTIMIZER.tell(state, [-9.0], points=[[5.0, 0.0]])
    assert state.has_converged
    state = OPTIMIZER.tell(state, [-1.0], points=[[-3.0, 0.0]])
    assert not state.has_converged
    np.testing.assert_allclose(np.asarray(state.x), [-3, 0], atol=1e-12)


def test_a_step_of_several_points_may_come_back_shuffled_and_in_pieces():
    optimizer, rng = zo.pretrained("quadratic", workers=4), np.random.default_rng(0)
    state = first(optimizer)
    for _ in range(40):
        points, state = optimizer.ask(state)
        for piece in np.split(rng.permutation(np.asarray(points)), [rng.integers(5)]):
            state = optimizer.tell(state, valley(piece), points=piece)
    np.testing.assert_allclose(np.asarray(state.x), ANSWER, atol=1e-5)


def test_a_single_point_needs_its_leading_axis():
    with pytest.raises(zo.InputError, match="leading axis"):
        OPTIMIZER.tell(first(), [1.0], points=ANSWER)
