"""`meta_train` with a `design`, on families whose best weights are known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zo_l2l_jax as zo
from examples import own_optimizer as example

TARGETS = np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)
X0 = {"a": np.float32(0), "b": np.float32(0)}


def loss(x, target, key):
    return (x["a"] - target[0]) ** 2 + (x["b"] - target[1]) ** 2


def train(design, weights, loss=loss, **options):
    options = {"num_episodes": 40, "num_steps": 2, "unroll": 2, "learning_rate": 0.1, **options}
    return zo.meta_train(loss, X0, TARGETS, TARGETS, design=design, weights=weights, **options)


class State(NamedTuple):
    x: Any


def jump(weights):
    """One point a step, and a move by the value there. No gradient reaches "probe" otherwise."""

    def ask(state):
        return {"a": weights["probe"][None], "b": jnp.zeros(1)}, state

    def tell(state, values):
        return State({"a": values[0], "b": jnp.zeros(())})

    return zo.Optimizer(lambda key, x0: State(x0), ask, tell, 1)


def test_the_meta_gradient_passes_through_the_queries(tmp_path):
    """The run ends at a = (probe - 4)^2, and is solved where that is 4."""
    problems = np.float32([[4, 0]])
    options = {"num_episodes": 100, "num_steps": 2, "unroll": 2, "learning_rate": 0.05}
    first = {"probe": 3.0, "unused": 1.0}
    options |= {"design": jump, "weights": first}
    with pytest.warns(UserWarning, match=r"reached weights\['unused'\]\. Give gradient='evol"):
        trained = zo.meta_train(loss, X0, problems, problems, **options)
    assert trained.improved and trained.params["probe"] == pytest.approx(2, abs=0.02)
    trained.save(tmp_path / "weights")
    assert zo.load_state(tmp_path / "weights", like=first) == trained.params


def halving(log_rate):
    """Its loop has no derivative in reverse."""
    rate = jax.lax.while_loop(lambda rate: rate > 8, lambda rate: rate / 2, jnp.exp(log_rate))
    return zo.zo_sgd(rate, num_queries=100, mu=1e-2)


def test_a_design_without_a_derivative_trains_by_evolution_and_is_refused_otherwise():
    with pytest.raises(zo.InputError, match="gradient='evolution'"):
        train(halving, -2.0)
    trained = train(halving, -2.0, gradient="evolution")
    assert np.exp(trained.params) == pytest.approx(0.5, rel=0.2)  # The inverse of the curvature.


def test_weights_that_validate_worse_are_not_returned():
    options = {"num_episodes": 3, "num_steps": 2, "unroll": 2, "design": jump}
    with pytest.warns(UserWarning, match="those are returned"):
        trained = zo.meta_train(
            loss,
            X0,
            np.float32([[4, 0]]),
            np.float32([[1, 0]]),
            weights={"probe": 2.0 + 1e-3},
            **options,
        )
    assert not trained.improved and trained.params["probe"] == np.float32(2.001)


def test_the_example_learns():
    before, after = example.main()
    assert after < 0.1 * before


@pytest.mark.parametrize(
    ("design", "weights", "options", "message"),
    [
        (None, None, {"init": zo.zo_adam(0.1)}, "design="),
        (zo.zo_adam(0.1), 0.1, {}, "a function from weights"),
        (zo.zo_adam, None, {}, "weights= its first"),
        (None, 0.1, {}, "a function from weights"),
        (optax.adam, 0.1, {}, "Give an Optimizer"),
        (zo.zo_adam, 0.1, {"max_evals": 50}, "takes no max_evals"),
        (zo.zo_adam, 0.1, {"mu": 0.1}, "takes no mu"),
    ],
)
def test_bad_input_names_the_remedy(design, weights, options, message):
    with pytest.raises(zo.InputError, match=message):
        train(design, weights, **options)
