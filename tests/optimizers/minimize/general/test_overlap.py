"""Telling the general optimizer points, and asking it while others are under way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo

SIZE = 5
GENERAL = zo.pretrained("general")  # Shares its compilations with the other tests.
KEY = jax.random.key(0)


def bowl(points):
    return np.sum(np.arange(1, SIZE + 1) * (np.float64(points) - 1) ** 2, axis=-1)


def after_steps(count):
    state = GENERAL.init(KEY, jnp.zeros(SIZE))
    for _ in range(count):
        points, state = GENERAL.ask(state)
        state = GENERAL.tell(state, bowl(points))
    return state


def tell_each(state, values, points, optimizer=GENERAL):
    for value, point in zip(values, np.asarray(points), strict=True):
        state = optimizer.tell(state, [value], points=point[None])
    return state


def assert_same_search(first, second):
    for a, b in zip(*((s.best, GENERAL.ask(s)[0]) for s in (first, second)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


ANSWERS = {
    "smooth": lambda points, rng: bowl(points),
    "on a large offset": lambda points, rng: bowl(points) + 1e11,
    "with ties": lambda points, rng: np.floor(bowl(points) / 5),
    "with failures": lambda points, rng: np.where(rng.random(20) < 0.3, np.nan, bowl(points)),
    "pure noise": lambda points, rng: rng.normal(size=20),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_the_asked_points_in_any_order_equal_the_plain_tell(name):
    rng, state = np.random.default_rng(0), after_steps(2)
    for _ in range(8):
        points, asked = GENERAL.ask(state)
        values, order = ANSWERS[name](points, rng), rng.permutation(20)
        if len(np.unique(points, axis=0)) < 20:  # Equal points take their values in turn.
            order = np.arange(20)
        plain = GENERAL.tell(asked, values)
        assert_same_search(GENERAL.tell(state, values), plain)
        state = tell_each(asked, values[order], np.asarray(points)[order])
        assert_same_search(state, plain)


def test_a_whole_batch_is_recognised_even_if_the_state_of_its_ask_was_dropped():
    state = after_steps(0)
    points, asked = GENERAL.ask(state)
    points, plain = np.float64(points)[::-1], GENERAL.tell(asked, bowl(points))
    for before in (state, asked):
        assert_same_search(GENERAL.tell(before, bowl(points), points=points), plain)


def test_asking_again_repeats_no_point_even_in_a_corner():
    optimizer = zo.pretrained("general", bounds=(0.0, 0.25))
    state, asked = optimizer.init(KEY, jnp.zeros(SIZE)), []
    for _ in range(6):
        points, state = optimizer.ask(state)
        asked.extend(np.asarray(points))
    assert len(np.unique(asked, axis=0)) == len(np.unique(asked[:20], axis=0)) + 100
    assert np.min(asked) == 0 and np.max(asked) == 0.25
    state = tell_each(state, bowl(asked), asked, optimizer)
    assert state.step == 6
    outside = tell_each(state, [0.0], np.ones((1, SIZE)), optimizer)
    np.testing.assert_array_equal(optimizer.verdict(outside).x, asked[bowl(asked).argmin()])


@pytest.mark.parametrize("steps", [0, 3])
def test_a_lower_point_from_elsewhere_leads_the_search(steps):
    points, state = GENERAL.ask(after_steps(steps))
    known = np.float32([[9] * SIZE, [1.01] * SIZE, [np.nan] * SIZE, [7] * SIZE])
    state = tell_each(state, [*bowl(known[:2]), -1, -np.inf], known)
    state = tell_each(state, bowl(points), points)  # Their slopes were measured far away.
    np.testing.assert_array_equal(GENERAL.ask(state)[0][:2], known[[1, 1]])


def test_a_higher_point_from_elsewhere_changes_nothing():
    points, state = GENERAL.ask(after_steps(3))
    told = tell_each(state, [1e3], np.full((1, SIZE), 9))
    assert_same_search(tell_each(told, bowl(points), points), GENERAL.tell(state, bowl(points)))


def test_without_points_the_values_are_those_of_the_last_ask():
    points, state = GENERAL.ask(GENERAL.ask(after_steps(0))[1])
    state = GENERAL.tell(state, bowl(points))
    np.testing.assert_allclose(state.best, points[bowl(points).argmin()], atol=1e-2)


def test_64_busy_workers_find_the_minimum_though_one_point_is_lost():
    points, state = GENERAL.ask(after_steps(0))
    queue, running, told = list(np.asarray(points)[:-1]), [], []
    rng, now = np.random.default_rng(0), 0.0
    while len(told) < 4200:  # The default budget.
        while len(running) < 64:
            if not queue:
                points, state = GENERAL.ask(state)
                queue.extend(np.asarray(points))
            running.append((now + rng.lognormal(0, 0.7), queue.pop(0)))
        now, point = running.pop(np.argmin([end for end, _ in running]))
        told.append(point)
        if len(told) % 20 == 0:
            state = GENERAL.tell(state, bowl(told[-20:]), points=np.array(told[-20:]))
    np.testing.assert_array_equal(GENERAL.verdict(state).x, told[bowl(told).argmin()])
    assert bowl(told).min() < 1e-3


def test_points_are_told_under_jit_and_vmap_in_any_pytree():
    def run(key):
        state = GENERAL.init(key, {"a": jnp.ones(2, jnp.bfloat16), "b": jnp.ones(())})
        points, state = GENERAL.ask(GENERAL.ask(state)[1])
        some = jax.tree.map(lambda leaf: leaf[:3], points)
        return GENERAL.tell(state, some["b"], points=some).x

    x = jax.jit(jax.vmap(run)).eval_shape(jax.random.split(KEY, 4))
    assert (x["a"].shape, x["a"].dtype) == ((4, 2), jnp.bfloat16)


@pytest.mark.parametrize("points", [np.ones(SIZE), np.ones((1, 4)), {"x": np.ones((1, SIZE))}])
def test_points_of_another_form_are_refused(points):
    with pytest.raises(zo.InputError, match="leading axis"):
        GENERAL.tell(after_steps(0), [1.0], points=points)


def test_a_state_of_an_earlier_release_keeps_its_centre_when_told_a_point(tmp_path):
    """It knows no value to compare with, so a point that is far worse must not take over."""
    state = after_steps(3)
    zo.save_state(tmp_path / "state", state._replace(batches=None, tie_rate=None))
    loaded = zo.load_state(tmp_path / "state", after_steps(0))
    assert_same_search(loaded, state)
    np.testing.assert_array_equal(tell_each(loaded, [1e3], np.full((1, SIZE), 9)).x, state.x)
