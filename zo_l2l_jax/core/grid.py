"""The variables that take whole numbers only."""

from typing import Any, NamedTuple

from zo_l2l_jax.core.values import namespace


class Grid(NamedTuple):
    """Each field has an entry for each variable, in the order of the flattened `x0`.

    Attributes:
      is_discrete: the variable is a whole number.
      is_choice: that number only names a choice, so that its order means nothing.
      log_start: if above 0, the optimizer's coordinate is the log of the number over this one.
    """

    is_discrete: Any
    is_choice: Any
    log_start: Any

    def snap(self, x: Any, shift: Any = 0) -> Any:
        """The nearest point of the grid, or the one that is `shift` whole numbers from it."""
        xp, is_log = namespace(x), self.log_start > 0
        start = xp.where(is_log, self.log_start, 1)
        numbers = xp.round(xp.where(is_log, start * xp.exp(x * is_log), x)) + shift
        snapped = xp.where(is_log, xp.log(xp.maximum(numbers, 1) / start), numbers)
        return xp.where(self.is_discrete, xp.where(snapped == 0, 0, snapped), x)  # Never -0.
