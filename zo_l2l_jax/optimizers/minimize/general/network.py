"""The general optimizer's network: two small perceptrons that set its controls.

One reads the run as a whole. The other reads a single probe, in the context that the
first one gives it. With the output layers at zero, as `init_params` leaves them, every
control is zero and the optimizer follows its hand-set rules; training corrects those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.network import Params as Params
from zo_l2l_jax.core.network import init_kernels, perceptron
from zo_l2l_jax.optimizers.minimize.general.features import NUM_PROBE_FEATURES, NUM_RUN_FEATURES
from zo_l2l_jax.optimizers.minimize.general.probes import NUM_KINDS

_LAYERS = ("hidden", "output")


class RunControls(NamedTuple):
    """One number each."""

    axis_share: jax.Array
    jitter: jax.Array
    damping: jax.Array
    push: jax.Array
    forgetting: jax.Array
    retreat: jax.Array
    equalizing: jax.Array
    scale_decay: jax.Array


class ProbeControls(NamedTuple):
    """One number each for every probe."""

    length: jax.Array
    pooling: jax.Array
    greed: jax.Array
    radius: jax.Array
    scale: jax.Array


def init_params(key: jax.Array, run_width: int = 16, probe_width: int = 6) -> Params:
    """Returns untrained weights, with hidden layers of the given widths."""
    run_key, probe_key = jax.random.split(key)
    per_probe = NUM_KINDS * len(ProbeControls._fields)
    per_run = len(RunControls._fields) + per_probe + probe_width
    run = init_kernels([run_key], (NUM_RUN_FEATURES, run_width, per_run))
    probe = init_kernels([probe_key], (NUM_PROBE_FEATURES, probe_width, per_probe))
    return {
        "initial_log_radius": jnp.zeros(NUM_KINDS),
        "run_hidden_kernel": run[0],
        "run_hidden_bias": jnp.zeros(run_width),
        "run_output_kernel": run[1],
        "run_output_bias": jnp.zeros(per_run),
        "probe_hidden_kernel": probe[0],
        "probe_output_kernel": probe[1],
    }


def controls(
    params: Params, run_features: jax.Array, probe_features: jax.Array, kinds: jax.Array
) -> tuple[RunControls, ProbeControls]:
    """Applies the network. Each kind of probe has an output layer of its own."""
    layers = [(params[f"run_{name}_kernel"], params[f"run_{name}_bias"]) for name in _LAYERS]
    outputs = perceptron(run_features, layers)
    num_run, width = len(RunControls._fields), len(params["probe_output_kernel"])
    run, context, bias = jnp.split(outputs, [num_run, num_run + width])

    layers = [(params["probe_hidden_kernel"], context), (params["probe_output_kernel"], bias)]
    outputs = perceptron(probe_features, layers)
    own_kind = kinds[:, None, None] == jnp.arange(NUM_KINDS)[None, :, None]
    probe = jnp.sum(outputs.reshape(len(kinds), NUM_KINDS, -1), axis=1, where=own_kind)
    return RunControls(*run), ProbeControls(*probe.T)
