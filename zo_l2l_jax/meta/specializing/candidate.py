"""An optimizer that training puts forward, and its weights."""

from typing import Any, NamedTuple

import numpy as np

from zo_l2l_jax.meta.specializing.start_regression import FittedRegression
from zo_l2l_jax.optimizers.minimize.specialized.emulator import Emulator
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame
from zo_l2l_jax.optimizers.minimize.specialized.start_regression import StartRegression


class Candidate(NamedTuple):
    """The parts that `specialized` describes. Without a frame, it is the base optimizer alone."""

    network: Any
    frame: Frame | None = None
    regression: FittedRegression | None = None
    subspace: np.ndarray | None = None
    emulator: Emulator | None = None

    @classmethod
    def from_params(cls, params: dict[str, Any]) -> "Candidate":
        """The inverse of `params`."""
        known = cls(params["network"], Frame(**params["frame"]), subspace=params.get("subspace"))
        if "scout" in params:
            regression = FittedRegression(StartRegression(**params["scout"]), np.eye(0), [])
            known = known._replace(regression=regression)
        if "emulator" in params:
            known = known._replace(emulator=Emulator(**params["emulator"]))
        return known

    @property
    def is_plain(self) -> bool:
        """Whether it has learned no more than a frame."""
        return self.regression is None and self.subspace is None and self.emulator is None

    def params(self, problem: int = -1) -> dict[str, Any]:
        """As a weights file holds them, but with no memory of this problem in the regression."""
        parts = {
            "network": self.network,
            "frame": self.frame and self.frame._asdict(),
            "scout": self.regression and self.regression.blind_to(problem)._asdict(),
            "subspace": self.subspace,
            "emulator": self.emulator and self.emulator._asdict(),
        }
        return {name: part for name, part in parts.items() if part is not None}
