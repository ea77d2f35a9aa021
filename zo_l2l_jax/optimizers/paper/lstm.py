"""The coordinatewise LSTM inside both the UpdateRNN and the QueryRNN."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError

Carry = tuple[jax.Array, jax.Array]
HIDDEN_SIZE = 10


class _Cell(nn.Module):
    """An LSTM and a linear output for one coordinate. Like the authors', it has no biases."""

    hidden_size: int

    @nn.compact
    def __call__(self, carry: Carry, inputs: jax.Array) -> tuple[Carry, jax.Array]:
        hidden, memory = carry
        size = self.hidden_size

        def weight(name: str, shape: tuple[int, int], gain: float = 1.0) -> jax.Array:
            bound = gain / size**0.5
            return self.param(
                name, lambda key: jax.random.uniform(key, shape, jnp.float32, -bound, bound)
            ).astype(hidden.dtype)

        w_ih, w_hh = weight("w_ih", (4 * size, len(inputs))), weight("w_hh", (4 * size, size))
        w_out = weight("w_out", (1, size), gain=0.1)
        gates = jnp.dot(jnp.hstack([w_ih, w_hh]), jnp.hstack([inputs, hidden]), precision="highest")
        input_gate, forget_gate, candidate, output_gate = jnp.split(gates, 4)
        memory = _sigmoid(forget_gate) * memory + _sigmoid(input_gate) * jnp.tanh(candidate)
        hidden = _sigmoid(output_gate) * jnp.tanh(memory)
        return (hidden, memory), jnp.dot(w_out, hidden, precision="highest")[0]


def _sigmoid(x: jax.Array) -> jax.Array:
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)  # XLA's tanh is cheaper than its logistic.


# Coordinates run along the last axis, where they fill the vector lanes.
CoordinatewiseLSTM = nn.vmap(
    _Cell, variable_axes={"params": None}, split_rngs={"params": False}, in_axes=-1, out_axes=-1
)


def init_lstm(key: jax.Array, num_inputs: int, hidden_size: int = HIDDEN_SIZE) -> dict[str, Any]:
    """Untrained weights for `num_inputs` inputs a coordinate."""
    zeros = jnp.zeros((hidden_size, 1))
    model = CoordinatewiseLSTM(hidden_size)
    return dict(model.init(key, (zeros, zeros), jnp.zeros((num_inputs, 1)))["params"])


def check_lstm(params: dict[str, Any], num_inputs: int) -> None:
    """Refuses weights that are not those of an LSTM with `num_inputs` inputs."""
    shapes = {name: jnp.shape(weight) for name, weight in params.items()}
    size = (shapes.get("w_hh") or (HIDDEN_SIZE,))[-1]
    expected = {"w_ih": (4 * size, num_inputs), "w_hh": (4 * size, size), "w_out": (1, size)}
    if shapes != expected:
        raise InputError(
            f"The LSTM's weights have shapes {shapes}, not {expected}. "
            "Give weights written by meta-training."
        )


def initial_carry(params: dict[str, Any], x: jax.Array) -> Carry:
    """An empty state for each coordinate of the vector `x`."""
    zeros = jnp.zeros((params["w_hh"].shape[1], x.size), x.dtype)
    return zeros, zeros


def apply_lstm(params: dict[str, Any], carry: Carry, inputs: jax.Array) -> tuple[Carry, Any]:
    """Maps inputs of shape (num_inputs, d) to the next state and d outputs."""
    return CoordinatewiseLSTM(len(carry[0])).apply({"params": params}, carry, inputs)
