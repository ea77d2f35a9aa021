"""The points that a run may evaluate: how many there are, and how to find a new one."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.minimization.form import Form
from zo_l2l_jax.minimization.kinds import CHOICE, REAL, Choice
from zo_l2l_jax.minimization.space import Space
from zo_l2l_jax.minimization.variables import Variables

_DRAWS = 100  # About the best point, each reaching farther, before all points are gone through.
_GROWTH = 1.2  # Of that reach.
_REAL_STEP = 1e-3  # Of a real variable's range, for each step of an integer.


class Domain:
    """Works on rows of numbers, which it makes only when they are needed."""

    def __init__(self, form: Form, variables: Variables | Space) -> None:
        self.form, self._variables = form, variables
        self.has_discrete = any(kind.any() for kind in form.nodes(variables.kind))

    @functools.cached_property
    def lower(self) -> np.ndarray:
        return self.form.row(self._variables.lower)

    @functools.cached_property
    def upper(self) -> np.ndarray:
        return self.form.row(self._variables.upper)

    @functools.cached_property
    def kind(self) -> np.ndarray:
        return self.form.row(self._variables.kind).astype(int)

    @functools.cached_property
    def size(self) -> float:
        """The number of points, which is finite if every free variable is discrete."""
        if not self.has_discrete or np.any((self.kind == REAL) & (self.lower < self.upper)):
            return math.inf
        return math.prod((self.upper - self.lower + 1).tolist())

    def holds(self, rows: np.ndarray) -> np.ndarray:
        is_allowed = (self.kind == REAL) | (rows == rows.round())
        return np.all(is_allowed & (self.lower <= rows) & (rows <= self.upper), axis=-1)

    def numbers(self, cells: np.ndarray) -> np.ndarray:
        """Rows from a matrix that holds choices or their labels. An unknown one becomes -1."""
        rows = np.empty(cells.shape)
        for place, column in enumerate(cells.T):
            if isinstance(variable := self.form.discrete.get(place), Choice):
                column = [variable._index(cell) for cell in column]
            try:
                rows[:, place] = column
            except (TypeError, ValueError):
                rows[:, place] = np.nan
        if not np.isfinite(rows).all():
            row, place = np.argwhere(~np.isfinite(rows))[0]
            raise InputError(
                f"The known points hold something other than finite numbers for "
                f"{self.form.names[place]}, at or after point {row}. Drop such points."
            )
        return self.rounded(rows)

    def rounded(self, rows: np.ndarray) -> np.ndarray:
        """To the dtypes that the function takes."""
        return self.form.rows(self.form.tree(rows))

    def unvisited(
        self, best: np.ndarray, is_visited: Callable[[np.ndarray], bool], seed: int
    ) -> np.ndarray | None:
        """A new point, if possible near the best."""
        candidates = itertools.chain(self._near(best, np.random.default_rng(seed)), self._every())
        return next((x for x in candidates if not is_visited(x)), None)

    def _near(self, best: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        lower, upper, kind = self.lower, self.upper, self.kind
        width = np.where(np.isfinite(upper - lower), upper - lower, np.maximum(abs(best), 1))
        for reach in _GROWTH ** np.arange(_DRAWS):
            steps = np.minimum(reach * np.where(kind == REAL, _REAL_STEP * width, 1), width)
            x = best + steps * rng.normal(size=len(best))
            x = np.where(kind == CHOICE, (width + 1) * rng.random(len(best)) - 0.5, x)
            x = np.where(rng.random(len(best)) < reach / len(best), x, best)
            yield self.rounded(np.where(kind == REAL, x, x.round()).clip(lower, upper)[None])[0]

    def _every(self) -> Iterator[np.ndarray]:
        counts = np.where(self.kind == REAL, 1, self.upper - self.lower + 1).astype(int).tolist()
        for number in range(math.prod(counts) if self.size < math.inf else 0):
            digits = []
            for count in counts:
                number, digit = divmod(number, count)
                digits.append(digit)
            yield self.lower + digits
