"""What `meta_train` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.minimization.storage import save_state
from zo_l2l_jax.pretrained.format import save_weights
from zo_l2l_jax.pretrained.loader import build_optimizer


@dataclasses.dataclass(frozen=True)
class MetaTrainResult:
    """A trained optimizer. A ZO-LSTM is `zo_lstm(params, **settings)`.

    Attributes:
      params: its weights.
      settings: its other arguments.
      kind: which optimizer they belong to.
      nfev: the evaluations that a specialization spent, its validation included.
      improved: False if a specialization or a design returns the optimizer that it began with.
      interrupted: whether Ctrl-C ended a specialization.
      design: your own function from `params` to the optimizer, if that was trained.
    """

    params: Any
    settings: dict[str, Any]
    kind: str = "zo_lstm"
    nfev: int | None = None
    improved: bool = True
    interrupted: bool = False
    design: Callable[[Any], Optimizer] | None = None

    @property
    def optimizer(self) -> Optimizer:
        """The optimizer, ready for `minimize` or for ask and tell."""
        if self.design is not None:
            return self.design(self.params)
        return build_optimizer(self.kind, self.params, self.settings)

    def save(self, path: PathLike) -> None:
        """Writes a weights file that `pretrained` reads.

        No file holds code, so a design of your own is restored by
        `design(load_state(path, like=weights))`, where `weights` are its first ones.

        Args:
          path: the file.
        """
        if self.design is not None:
            return save_state(path, self.params)
        save_weights(path, self.params, kind=self.kind, settings=self.settings)
