"""Moved to `core/forms.py`."""

from zo_l2l_jax.core.forms import lists_as_arrays, spread_over

__all__ = ["lists_as_arrays", "spread_over"]
