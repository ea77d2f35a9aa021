"""Black-box attacks on any classifier."""

from zo_l2l_jax.attacks.driver import attack
from zo_l2l_jax.attacks.result import AttackResult

__all__ = ["AttackResult", "attack"]
