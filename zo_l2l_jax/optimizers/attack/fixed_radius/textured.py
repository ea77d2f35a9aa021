"""The two ways to move by textures. Both have `start`, `propose`, `learn` and `overtaken`."""

from types import ModuleType

from zo_l2l_jax.core.threat import Threat
from zo_l2l_jax.optimizers.attack.fixed_radius import sparse, windows


def moves_for(threat: Threat) -> ModuleType:
    return sparse if threat.norm.sparsity > 0 else windows
