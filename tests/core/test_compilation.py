"""A repeated call compiles nothing and keeps nothing, yet sees data that has changed."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, LABELS, WEIGHTS
from zo_l2l_jax.core import compilation
from zo_l2l_jax.core.compilation import Traced


@contextlib.contextmanager
def counting_compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def minimize(seed, x0, optimizer):
    optimum = jnp.full(5, seed, jnp.float32)
    options = {"optimizer": optimizer, "max_evals": 420 * seed + 5, "seed": seed}
    return zo.minimize(lambda x: jnp.sum((x - optimum) ** 2), x0, **options)


def attack(seed, images):
    weights = WEIGHTS * seed
    options = {"optimizer": zo.zo_adam(0.01), "max_queries": 100 * seed, "seed": seed}
    return zo.attack(lambda x: (x.reshape(len(x), -1) - 0.5) @ weights, images, LABELS, **options)


CALLS = {
    "compiled minimize": lambda seed: minimize(seed, jnp.zeros(5), zo.zo_sgd(0.1)),
    "fresh weights": lambda seed: minimize(seed, np.zeros(5), zo.pretrained("general")),
    "compiled attack": lambda seed: attack(seed, jnp.asarray(IMAGES)),
    "host attack": lambda seed: attack(seed, IMAGES),
}


def test_the_counter_counts():
    with counting_compilations() as events:
        jax.jit(lambda x: x + 1)(np.float32(0))
    assert len(events) == 1


@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_with_other_data_and_another_budget_compiles_nothing(name):
    CALLS[name](1)
    with counting_compilations() as events:
        CALLS[name](2)
    assert events == []


def test_repeated_calls_keep_no_programs_or_arrays():
    def kept():
        gc.collect()
        return len(jax.devices()[0].client.live_executables()), len(jax.live_arrays())

    CALLS["compiled minimize"](1)
    before = kept()
    for _ in range(200):
        CALLS["compiled minimize"](1)
    assert all(now <= then for now, then in zip(kept(), before, strict=True))


def test_programs_that_are_not_used_again_are_freed():
    def live_after(constants):
        for constant in constants:
            arguments = (Traced.of(lambda x, c=constant: x + c, np.float32(0)), np.float32(0))
            compilation.compiled(Traced.__call__, arguments)(*arguments)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    full = live_after(range(compilation._PROGRAMS_KEPT))
    assert live_after(range(100, 110)) <= full


@pytest.mark.parametrize("how", ["array", "number", "nested jit", "callback"])
def test_the_same_function_sees_what_has_changed_since_its_last_use(how):
    def offset_by(value):
        array = np.full(2, value, np.float32)
        return {
            "array": lambda x: x + array,
            "number": lambda x: x + value,
            "nested jit": jax.jit(lambda x: x + array),
            "callback": lambda x: jax.pure_callback(lambda x: x + array, x, x),
        }[how]

    def function(x):
        return current(x)

    for value in (1.0, 1.0000001, 2.0):
        current, x = offset_by(value), np.zeros(2, np.float32)
        arguments = (Traced.of(function, x), x)
        result = compilation.compiled(Traced.__call__, arguments)(*arguments)
        np.testing.assert_array_equal(result, np.full(2, value, np.float32))


def test_an_optimizer_is_shared_only_while_its_weights_are_equal():
    params = {
        "update": {"w_ih": np.ones((4, 1)), "w_hh": np.ones((4, 1)), "w_out": np.ones((1, 1))}
    }
    first = zo.zo_lstm(params)
    assert zo.zo_lstm(jax.tree.map(np.copy, params)) is first
    params["update"]["w_out"][:] = 0
    moves = []
    for optimizer in (first, zo.zo_lstm(params)):
        points, state = optimizer.ask(optimizer.init(jax.random.key(0), jnp.zeros(1)))
        moves.append(float(optimizer.tell(state, points[:, 0]).x[0]))
    assert moves[0] != 0 == moves[1]
