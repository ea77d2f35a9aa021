"""Users' copies of the shipped configs import `InputError` from here."""

from zo_l2l_jax.core.errors import InputError

__all__ = ["InputError"]
