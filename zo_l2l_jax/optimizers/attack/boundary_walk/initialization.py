"""The search for a first query that fools the model, from which a walk can start."""

import jax
import jax.numpy as jnp

# Noise starts at this root mean square, and grows by this factor until it is about 1.
_FAINTEST, _GROWTH, _GROWING_STEPS = 0.01, 1.25, 22
# Later sizes are log-uniform, from this one, which saturates most values, down to this share of it.
_STRONGEST, _LEAST_SHARE = 3, 0.03


def propose(
    key: jax.Array, step: jax.Array, clean: jax.Array, probe: jax.Array, starts: jax.Array | None
) -> jax.Array:
    """Tries the given starts, then ever stronger noise, then noise and shifts of any size."""
    own_step = step - (0 if starts is None else len(starts))
    growing = _FAINTEST * jnp.float32(_GROWTH) ** jnp.minimum(own_step, _GROWING_STEPS) * probe
    exponent, side, noise_share = jax.random.uniform(key, (3,), jnp.float32)
    size, brightening = _STRONGEST * _LEAST_SHARE**exponent, jnp.sign(side - 0.5)
    mixed = size * (noise_share * probe + (1 - noise_share) * brightening)
    noisy = clean + jnp.where(own_step < _GROWING_STEPS, growing, mixed)
    return noisy if starts is None else jnp.where(own_step < 0, starts[step], noisy)
