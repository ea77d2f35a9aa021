"""Classifiers to attack."""

from zo_l2l_jax.victims.storage import load_victim

__all__ = ["load_victim"]
