"""Update rules: how to move. Any optax transformation is one; this is the learned one."""

from typing import Any

import optax

from zo_l2l_jax.core.trees import PyTree, flatten
from zo_l2l_jax.optimizers.paper.lstm import Carry, apply_lstm, check_lstm, initial_carry


def update_rnn(
    params: dict[str, Any], *, input_scale: float = 1.0, update_scale: float = 1.0
) -> optax.GradientTransformation:
    """The paper's equation 2: an LSTM maps each coordinate's estimate to its update.

    Args:
      params: the LSTM's weights.
      input_scale: multiplies the estimate before the LSTM reads it.
      update_scale: the paper's alpha, which multiplies the update.
    """
    check_lstm(params, num_inputs=1)

    def init(x: PyTree) -> Carry:
        return initial_carry(params, flatten(x)[0])

    def update(estimate: PyTree, carry: Any, x: PyTree = None) -> tuple[PyTree, Carry]:
        flat, unflatten = flatten(estimate)
        carry, output = apply_lstm(params, carry, input_scale * flat[None])
        return unflatten(update_scale * output), carry

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
