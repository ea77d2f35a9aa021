"""The walker's files from before it had sketches: its weights, and its state after 30 steps."""

import jax
import jax.numpy as jnp
import pytest

import zo_l2l_jax as zo

from .releases import RECORDED

FILES = RECORDED / "walker"
PICTURE = jnp.full((16, 16, 3), 0.5)


def walk(optimizer, state, num_steps):
    def step(state, _):
        queries, state = optimizer.ask(state)
        return optimizer.tell(state, queries[:, 4:12, 4:12].mean(axis=(1, 2, 3)) > 0.505), None

    return jax.lax.scan(step, state, length=num_steps)[0]


@pytest.mark.parametrize("weights", [FILES / "weights.safetensors", "walker"])
def test_a_stored_walk_goes_on(weights):
    optimizer = zo.pretrained(weights)
    like = jax.jit(optimizer.init)(jax.random.key(0), PICTURE)
    stored = zo.load_state(FILES / "state.safetensors", like)
    assert stored.steps == 30
    assert walk(optimizer, stored, 200).distortion < 0.5 * stored.distortion < jnp.inf
