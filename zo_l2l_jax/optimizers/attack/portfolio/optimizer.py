"""The fixed-radius search, with moves of several kinds that all build on one best change."""

from types import ModuleType

from zo_l2l_jax.optimizers.attack.attacker import factory
from zo_l2l_jax.optimizers.attack.fixed_radius.optimizer import FixedRadius
from zo_l2l_jax.optimizers.attack.portfolio import mixture


class Portfolio(FixedRadius):
    """Lowers the margin within `epsilon`, by textures, squares, spikes and estimated gradients."""

    @property
    def _moves(self) -> ModuleType:
        return mixture


portfolio_attacker = factory(Portfolio)
