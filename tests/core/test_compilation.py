"""A repeated call compiles nothing and keeps nothing, yet sees data that has changed."""

import contextlib
import gc

import flax.linen as nn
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


X = np.zeros(100, np.float32)  # The newest JAX treats arrays of a few bytes differently.


def call(function):
    arguments = (Traced.of(function, X), X)
    return compilation.compiled(Traced.__call__, arguments)(*arguments)


def adding(data):
    return jax.jit(lambda x: x + data)


def with_vjp(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, cotangent: (cotangent,))
    return wrapped


def with_jvp(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda tangent, *_: tangent)
    return wrapped


def from_ref(array):
    ref = jax.new_ref(jnp.asarray(array))
    return lambda x: x + ref[...]


def from_key(array):
    keys = jax.random.wrap_key_data(np.stack([array.view(np.uint32)] * 2, axis=1))
    return jax.jit(lambda x: x + jax.random.key_data(keys)[:, 0].view(np.float32))


# Each makes, from an array of equal values, a function that adds it.
HIDING_PLACES = {
    "array": lambda array: lambda x: x + array,
    "number": lambda array: lambda x: x + float(array[0]),
    "jitted number": lambda array: adding(float(array[0])),
    "jitted scalar array": lambda array: adding(jnp.asarray(array[0])),
    "jitted array": adding,
    "jitted JAX array": lambda array: adding(jnp.asarray(array)),
    "twice jitted": lambda array: jax.jit(lambda x: adding(array)(x)),
    "scan": lambda array: lambda x: jax.lax.map(adding(array), x[None])[0],
    "cond": lambda array: lambda x: jax.lax.cond(x[0] < 1, adding(array), jnp.sin, x),
    "while": lambda array: lambda x: jax.lax.while_loop(lambda x: x[0] == 0, adding(array), x),
    "custom_jvp": lambda array: with_jvp(adding(array)),
    "custom_vjp": lambda array: with_vjp(adding(array)),
    "checkpoint": lambda array: jax.checkpoint(adding(array)),
    "callback": lambda array: lambda x: jax.pure_callback(lambda x: x + array, x, x),
    "key": from_key,
    "ref": from_ref,
    "jitted ref": lambda array: jax.jit(from_ref(array)),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_functions_that_differ_only_in_their_data_get_their_own_answers(place):
    for value in (1.0, 1.0000001):
        array = np.full_like(X, value)
        np.testing.assert_array_equal(call(HIDING_PLACES[place](array)), array)


def test_the_same_function_sees_what_has_changed_since_its_last_use():
    def function(x):
        return jnp.copysign(x + array, zero)

    array = np.zeros_like(X)
    for value, zero in ((1, 0.0), (2, 0.0), (2, -0.0)):
        array[:] = value
        np.testing.assert_array_equal(call(function), np.copysign(array, zero))


def test_no_program_is_shared_through_an_array_that_its_owner_has_since_changed():
    changed, deleted = np.ones_like(X), jnp.full_like(X, 2)
    call(adding(changed)), call(adding(deleted))
    changed[:] = 5
    deleted.delete()
    np.testing.assert_array_equal(call(adding(np.ones_like(X))), 1)
    np.testing.assert_array_equal(call(adding(jnp.full_like(X, 2))), 2)


def network(seed):
    model = nn.Sequential([nn.Conv(2, (3,)), nn.relu, nn.LayerNorm(), nn.Dense(1), nn.gelu])
    params = jax.eval_shape(model.init, jax.random.key(0), X[:, None])
    params = jax.tree.map(lambda leaf: np.full(leaf.shape, seed, leaf.dtype), params)
    return lambda x: nn.max_pool(model.apply(params, x[:, None]), (2,))


_JITTED = adding(np.ones_like(X))
ORDINARY = {
    "network": network,
    "jitted": lambda _: _JITTED,
    "random": lambda _: lambda x: x + jax.random.normal(jax.random.key(1), x.shape),
    "loops": lambda _: lambda x: jax.lax.fori_loop(0, 2, lambda i, x: x.at[i].add(x.max()), x),
    "algebra": lambda _: lambda x: jnp.linalg.solve(jnp.outer(x, x), jnp.sort(x).cumsum()),
    "tables": lambda _: lambda x: jnp.interp(x, x, jnp.einsum("i,j->i", x, jnp.ldexp(x, 2))),
    "rules": lambda _: jax.checkpoint(with_vjp(jax.nn.softplus)),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_functions_share_their_code(name):
    assert Traced.of(ORDINARY[name](1), X).code == Traced.of(ORDINARY[name](2), X).code


def test_a_traced_function_refuses_a_derivative_that_may_be_anothers():
    with pytest.raises(NotImplementedError, match="derivative"):
        jax.grad(Traced.of(jnp.sum, X))(X)


def test_a_product_with_a_broadcast_operand_is_summed_rightly():
    def squares(rows):
        return (jnp.einsum("sc,tck->stk", rows, jnp.ones((64, 196, 32))) ** 2).sum(axis=1)

    rows = np.ones((12, 196), np.float32)
    np.testing.assert_array_equal(compilation.compiled(squares, rows)(rows), 64 * 196**2)


def test_a_memoized_result_is_what_the_factory_would_give_now():
    doubled = compilation.memoized(lambda value, **options: (2 * jnp.asarray(value), options))
    jax.eval_shape(lambda: doubled(0.1))
    assert doubled(0.1)[0] == np.float32(0.2)  # No tracer was kept.
    with jax.enable_x64():
        assert doubled(0.1)[0].dtype == np.float64
    assert doubled(jnp.asarray(1.0))[0].weak_type and not doubled(jnp.float32(1))[0].weak_type
    doubled(0, weights=(donated := jnp.ones(2)))
    donated.delete()
    assert doubled(0, weights=jnp.ones(2))[1]["weights"].sum() == 2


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
