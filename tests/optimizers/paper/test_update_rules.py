"""An optax rule sees the user's pytree, and the states kept for a flat vector still load."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.core.trees import flatten
from zo_l2l_jax.pretrained.loader import optimizer_weights

KEY = jax.random.key(0)
X0 = {"bias": np.float32([1, -1]), "kernel": np.float32([[1, 2], [3, 4]])}


def are_matrices(params):
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)


def labels(params):
    return jax.tree.map(lambda leaf: "matrix" if leaf.ndim > 1 else "vector", params)


def step(optimizer, state, **extra_args):
    points, state = optimizer.ask(state)
    values = sum(
        jnp.sum(jnp.float32(leaf).reshape(21, -1) ** 2, 1) for leaf in jax.tree.leaves(points)
    )
    return optimizer.tell(state, values, **extra_args)


def after_a_step(optimizer, x0=X0, **extra_args):
    return jax.jit(lambda x0: step(optimizer, optimizer.init(KEY, x0), **extra_args))(x0)


RULES = {
    "mask": (optax.adamw(0.1, weight_decay=1.0, mask=are_matrices), {}),
    "labels": (
        optax.multi_transform({"matrix": optax.sgd(0.1), "vector": optax.set_to_zero()}, labels),
        {},
    ),
    "norms of leaves": (optax.lamb(0.1), {}),
    "extra arguments": (optax.polyak_sgd(), {"value": 32.0}),
}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_does_with_an_estimate_what_it_does_with_a_gradient(name):
    rule, extra_args = RULES[name]
    state = after_a_step(zo.zeroth_order(rule, mu=0.01), **extra_args)
    updates, _ = rule.update(flatten(X0)[1](state.estimate), rule.init(X0), X0, **extra_args)
    for leaf in X0:
        np.testing.assert_allclose(state.x[leaf], X0[leaf] + updates[leaf], rtol=1e-5)


def test_minimize_gives_the_rule_the_pytree_too():
    def height(x):
        return float(np.sum(x["bias"] ** 2) + np.sum(x["kernel"] ** 2))

    optimizer = zo.zeroth_order(RULES["labels"][0])
    found = zo.minimize(height, X0, optimizer=optimizer, max_evals=840).x
    np.testing.assert_allclose(found["bias"], X0["bias"], atol=1e-3)
    np.testing.assert_allclose(found["kernel"], 0, atol=0.5)


def test_what_tell_lacks_or_cannot_use_is_named():
    with pytest.raises(zo.InputError, match=r"'value'.*value=values\[0\]"):
        after_a_step(zo.zeroth_order(optax.polyak_sgd()))
    with pytest.raises(zo.InputError, match="Drop points"):
        after_a_step(zo.zo_sgd(0.1), points=0)


def test_the_update_rnn_is_a_rule_for_any_pytree():
    rule = zo.update_rnn(optimizer_weights("mnist").params["update"])
    update = jax.jit(lambda x: rule.update(x, rule.init(x))[0])
    np.testing.assert_allclose(flatten(update(X0))[0], update(flatten(X0)[0]), rtol=1e-5)


@pytest.mark.parametrize("make", [zo.zo_adam, zo.zo_szvr_g])
def test_step_sizes_are_the_units_of_the_variables(make):
    def run(optimizer, units):
        def advance(state, _):
            points, state = optimizer.ask(state)
            return optimizer.tell(state, jnp.sum((points / units - 1) ** 2, 1)), None

        return jax.lax.scan(advance, optimizer.init(KEY, 3 * units), length=10)[0].x / units

    units = np.float32([1e-3, 1, 1e4])
    expected = run(make(0.1, mu=0.1), np.ones(3, np.float32))
    assert np.all(expected < 2.9)
    np.testing.assert_allclose(run(make(0.1, mu=0.1, step_size=units), units), expected, rtol=1e-3)


def saved_as_before(path, rule, x0):
    """Earlier releases differed only in that the rule, and half precision, had the flat vector."""
    flat = flatten(x0)[0]
    state = after_a_step(zo.zeroth_order(rule, mu=0.1), flat)
    dtype = jnp.result_type(*jax.tree.leaves(x0))
    state = jax.tree.map(lambda a: a.astype(dtype) if a.dtype == np.float32 else a, state)
    zo.save_state(path, state := state._replace(x=x0))
    return state


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("x0", [X0, X0["kernel"]], ids=["tree", "matrix"])
def test_a_flat_state_is_cut_into_the_leaves(tmp_path, x0, dtype):
    x0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x0)
    saved = saved_as_before(tmp_path / "state", rule := RULES["mask"][0], x0).update_state[0]
    loaded = zo.load_state(tmp_path / "state", zo.zeroth_order(rule).init(KEY, x0)).update_state[0]
    assert loaded.count == 1 and jax.tree.map(np.shape, loaded.mu) == jax.tree.map(np.shape, x0)
    np.testing.assert_array_equal(flatten(loaded[1:])[0], flatten(saved[1:])[0])


def test_a_rule_that_a_mask_kept_from_the_flat_vector_starts_afresh(tmp_path):
    rules = {"matrix": optax.trace(0.9), "vector": optax.trace(0.5)}
    rule = optax.multi_transform(rules, labels)
    saved = saved_as_before(tmp_path / "state", rule, X0)
    loaded = zo.load_state(tmp_path / "state", zo.zeroth_order(rule).init(KEY, X0))
    matrix, vector = jax.tree.leaves(loaded.update_state)
    np.testing.assert_array_equal(matrix, np.zeros((2, 2)))
    np.testing.assert_array_equal(vector, saved.estimate[:2])
    with pytest.raises(zo.InputError, match="where `like` has"):
        zo.load_state(tmp_path / "state", zo.zeroth_order(optax.trace(0.5)).init(KEY, X0))
