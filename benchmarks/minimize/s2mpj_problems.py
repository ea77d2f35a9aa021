"""The unconstrained and bounded problems of S2MPJ, a translation of CUTEst, with 2 to 50 variables.

S2MPJ is by Gratton and Toint, and comes with the `optiprofiler` package.
"""

import csv
import functools
import importlib.resources
import logging
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.minimize.s2mpj_tracing import accelerated, as_residuals

SPLITS = ("development", "test")
_SHIFT = 0.1
# As S2MPJ evaluates them, these took over 10 ms a point.
_TOO_SLOW = """
    ARGLINB BENNETT5LS CHARDIS0 CHARDIS02 CHWIRUT1LS ENSOLS FBRAIN2LS FBRAIN3LS GAUSS1LS GAUSS2LS
    GAUSS3LS HAHN1LS HYDCAR6LS MAXLIKA METHANB8LS METHANL8LS MGH17LS MGH17SLS NELSONLS OSBORNEB
    ROSZMAN1LS S368 SPECAN TOINTGOR TOINTPSP TOINTQOR VESUVIALS VESUVIOLS VESUVIOULS YATP2CLS
    YATP2LS
"""


class Problem(NamedTuple):
    fun: Callable[[np.ndarray], Any]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@functools.cache
def table() -> dict[str, dict[str, str]]:
    """What `optiprofiler` lists about each problem."""
    path = importlib.resources.files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv"
    return {row["problem_name"]: row for row in csv.DictReader(path.read_text().splitlines())}


def dimension(name: str) -> int:
    """The number of variables, counting fixed ones, without loading the problem."""
    return int(table()[name]["dim"])


def split_of(name: str) -> str:
    """The parity of its name's checksum puts a problem in its half."""
    return SPLITS[zlib.crc32(name.encode()) % 2]


def catalogue(split: str, kinds: str, max_dimension: int) -> dict[str, dict[str, str]]:
    """The rows of one half.

    `kinds` has letters for constraints: u for none, b for bounds, l for linear, n for nonlinear.
    """
    return {
        name: row
        for name, row in table().items()
        if row["ptype"] in kinds
        and 2 <= dimension(name) <= max_dimension
        and split_of(name) == split
    }


def names(split: str, max_dimension: int = 50) -> list[str]:
    return [name for name in catalogue(split, "ub", max_dimension) if name not in _TOO_SLOW.split()]


@functools.cache
def load(name: str) -> Problem:
    """Starts within the bounds, and drops the variables that they fix, which some peers refuse."""
    return _load(name, accelerated)


def shifted(problem: Problem, seed: int) -> Problem:
    """Moves each variable's start by about a tenth of itself, or of 1 if it is 0.

    A narrower range sets a smaller move. A start without a finite value is drawn again, closer.
    """
    rng = np.random.default_rng(seed)
    sizes = np.minimum(np.where(problem.x0, np.abs(problem.x0), 1), problem.upper - problem.lower)
    for share in _SHIFT / 2.0 ** np.arange(10):
        x0 = problem.x0 + share * sizes * rng.normal(size=len(sizes))
        if np.isfinite(problem.fun(x0 := x0.clip(problem.lower, problem.upper))):
            return problem._replace(x0=x0)
    return problem


def load_residuals(name: str) -> Problem | None:
    """The same with a function that returns residuals, or None if it is no sum of squares."""
    return _load(name, as_residuals)


def _load(name: str, record: Callable[..., Any]) -> Any:
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source = s2mpj_load(name)
    logging.getLogger("optiprofiler").setLevel(logging.ERROR)  # It warns of every overflow.
    start, free = np.clip(source.x0, source.xl, source.xu), source.xl < source.xu
    if (recorded := record(name, source.fun, start)) is None:
        return None

    def fun(x: np.ndarray) -> Any:
        point = start.copy()
        point[free] = x
        return recorded(point)

    return Problem(fun, start[free], source.xl[free], source.xu[free])
