"""Turns whatever a classifier returns into finite logits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError

# A probability of exactly 0 is at least this many logits behind the winner:
# float16 holds nothing smaller than exp(-17).
_UNDERFLOW_GAP = 17.0
# Above this, squares of score differences overflow float32.
_LARGEST_LOGIT = 1e15


def as_score_matrix(scores: Any, num_rows: int) -> Any:
    """Checks that a model returned a row of class scores, or one float, for each image.

    Axes of size 1 may be added or missing, the batch's among them.
    """
    shape, dtype = tuple(getattr(scores, "shape", ())), getattr(scores, "dtype", np.dtype(object))
    has_batch_axis = shape[:1] == (num_rows,)
    class_axes = [size for size in shape[has_batch_axis:] if size != 1]
    are_scores = len(class_axes) == 1 or (not class_axes and jnp.issubdtype(dtype, jnp.floating))
    if not (are_scores and (has_batch_axis or num_rows == 1)):
        found = f"{dtype} of shape {shape}" if shape else f"a {type(scores).__name__}"
        raise InputError(
            f"For a batch of {num_rows} the model returned {found}, but the attack needs "
            f"scores of shape ({num_rows}, classes), one label for each input, or for each "
            "a mapping of classes to scores."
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


_compiled_to_logits = jax.jit(to_logits)


def logits_on_host(scores: np.ndarray, probabilities: Any) -> np.ndarray:
    """`to_logits` for NumPy, with the very rounding that a search has."""
    return np.asarray(_compiled_to_logits(scores, probabilities))
