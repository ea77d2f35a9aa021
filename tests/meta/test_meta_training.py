import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import zo_l2l_jax as zo
from examples import meta_train as example
from zo_l2l_jax.meta.bptt import Stage
from zo_l2l_jax.meta.designs import LstmDesign
from zo_l2l_jax.meta.objective import Oracle, meta_loss
from zo_l2l_jax.optimizers.paper.lstm import init_lstm
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.tasks.base import FunctionTask

KEY = jax.random.key(0)
TARGETS = np.random.default_rng(0).normal(size=(12, 6)).astype(np.float32)


def smooth_loss(x, target, key):
    return jnp.sum(jnp.logaddexp(x - target, target - x))


def test_every_oracle_gives_the_same_meta_gradient():
    params = {"update": init_lstm(KEY, 1), "query": init_lstm(KEY, 2)}
    task = FunctionTask(smooth_loss, jnp.zeros(6))

    def gradient(oracle):
        def loss(params):
            optimizer = zo.zo_lstm(params, mu=1e-3, query_probability=1.0)
            state = optimizer.init(KEY, task.x0)
            return meta_loss(optimizer, task, TARGETS[0], state, KEY, jnp.arange(1, 6), oracle, 0)[
                0
            ]

        return jax.device_get(jax.jit(jax.grad(loss))(params))

    exact = gradient(Oracle("autodiff"))
    estimated = gradient(Oracle("coordinatewise", real_queries=True, mu=1e-2, chunk_size=4))
    for network in params:
        expected, actual = ravel_pytree(exact[network])[0], ravel_pytree(estimated[network])[0]
        assert np.linalg.norm(actual - expected) < 0.01 * np.linalg.norm(expected)


def test_stage_two_trains_the_query_rnn_alone():
    stage = Stage("query", LstmDesign(), 1, 0.01, batch_size=2, num_steps=4, unroll=2)
    before = stage.init(KEY, {"update": init_lstm(KEY, 1)})
    after, _ = stage.episode(before, FunctionTask(smooth_loss, jnp.zeros(6)), TARGETS, KEY)
    same = jax.tree.map(np.array_equal, before.params, after.params)
    assert all(same["update"].values())
    assert not any(same["query"].values())


def test_trains_on_an_objective_that_jax_cannot_differentiate(tmp_path):
    def opaque(x, target, key):
        def in_numpy(x, target):
            return np.abs(np.asarray(x) - np.asarray(target)).sum(-1)

        scalar = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(in_numpy, scalar, x, target, vmap_method="broadcast_all")

    with pytest.raises(ValueError, match="JVP"):
        jax.grad(opaque)(jnp.zeros(6), TARGETS[0], KEY)
    options = {"num_episodes": (30, 0), "num_steps": 20, "unroll": 10, "batch_size": 1, "mu": 1e-3}
    trained = zo.meta_train(
        opaque, np.zeros(6), TARGETS[:8], TARGETS[8:10], gradient="coordinatewise", **options
    )
    trained.save(tmp_path / "mine.safetensors")
    optimizer = zo.pretrained(tmp_path / "mine.safetensors")
    result = zo.minimize(
        lambda x: np.abs(x - TARGETS[11]).sum(), np.zeros(6), optimizer=optimizer, max_evals=420
    )
    assert result.fun < 0.3 * np.abs(TARGETS[11]).sum()


def test_fine_tuning_starts_from_the_shipped_weights():
    options = {"num_episodes": (1, 0), "num_steps": 2, "unroll": 2, "learning_rate": 1e-3}
    tuned = zo.meta_train(
        smooth_loss, np.zeros(6), TARGETS, TARGETS, init="mnist", update_scale=3.0, **options
    )
    change = ravel_pytree(tuned.params)[0] - ravel_pytree(optimizer_weights("mnist").params)[0]
    assert 0 < np.abs(change).max() < 1.1e-3  # One step of Adam.
    assert tuned.settings["update_scale"] == 3.0


def test_the_example_learns():
    start, end = example.main()
    assert end < 0.25 * start


def test_ragged_problems_are_refused():
    with pytest.raises(zo.InputError, match="Stack the problems"):
        zo.meta_train(smooth_loss, np.zeros(6), (TARGETS, TARGETS[:3]), TARGETS)


def test_evolution_needs_no_slope_in_the_loss_that_it_is_judged_by():
    def loss(x, target, key):
        return jax.lax.stop_gradient(smooth_loss(x, target, key))

    options = {"num_episodes": (40, 0), "num_steps": 20, "learning_rate": 0.03, "mu": 1e-2}
    trained = zo.meta_train(
        loss, np.zeros(6), TARGETS[:8], TARGETS[8:10], gradient="evolution", batch_size=1, **options
    )

    def excess(x):
        return np.sum(np.logaddexp(x - TARGETS[11], TARGETS[11] - x) - np.log(2))

    result = zo.minimize(excess, np.zeros(6), optimizer=trained.optimizer, max_evals=420)
    assert result.fun < 0.1 * excess(np.zeros(6))
