"""What every optimizer does with pytrees."""

from typing import Any

import jax
import jax.numpy as jnp


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`where` for pytrees. Leaves that both share are passed on as they are."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
