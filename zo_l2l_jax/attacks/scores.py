"""Turns whatever a classifier returns into finite logits."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError

# A probability of exactly 0 is at least this many logits behind the winner:
# float16 holds nothing smaller than exp(-17).
_UNDERFLOW_GAP = 17.0
# Above this, squares of score differences overflow float32.
_LARGEST_LOGIT = 1e15


def as_score_matrix(scores: Any, num_rows: int) -> Any:
    """Checks that a model returned one row of class scores per image."""
    shape = tuple(getattr(scores, "shape", ()))
    class_axes = [size for size in shape[1:] if size != 1]
    if shape[:1] != (num_rows,) or len(class_axes) != 1:
        found = f"shape {shape}" if shape else f"a {type(scores).__name__}"
        raise InputError(
            f"For {num_rows} image(s) the model returned {found}, but the attack needs "
            f"scores of shape ({num_rows}, classes). Predicted labels are not enough; "
            "for a single probability p, return the columns 1 - p and p."
        )
    return scores.reshape(num_rows, -1)


def are_probabilities(scores: np.ndarray) -> bool:
    """Whether a row of scores is a distribution, allowing for bfloat16's rounding."""
    return bool(np.all(scores >= 0) and abs(scores.sum() - 1) < 0.02)


def to_logits(scores: Any, probabilities: Any) -> jnp.ndarray:
    """Returns float32 logits for a batch of scores; only NaN is left non-finite.

    Log-probabilities are logits already. A class whose probability underflowed
    is put just below every score in the batch, so that a query which revives it
    stands out, yet by no huge amount.
    """
    scores = jnp.asarray(scores, jnp.float32)
    logits = jnp.where(probabilities, jnp.log(jnp.maximum(scores, 0)), scores)
    finite = jnp.isfinite(logits)
    least = jnp.min(logits, where=finite, initial=0.0)
    greatest = jnp.max(logits, where=finite, initial=0.0)
    floor = jnp.minimum(least - 1, greatest - _UNDERFLOW_GAP)
    return jnp.clip(jnp.clip(logits, floor, greatest + 1), -_LARGEST_LOGIT, _LARGEST_LOGIT)
