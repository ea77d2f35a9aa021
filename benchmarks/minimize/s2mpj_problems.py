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


def names(split: str) -> list[str]:
    """The problems of one half. The parity of its name's checksum puts a problem in its half."""
    table = importlib.resources.files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv"
    rows = csv.DictReader(table.read_text().splitlines())
    chosen = (r["problem_name"] for r in rows if r["ptype"] in "ub" and 2 <= int(r["dim"]) <= 50)
    half = (name for name in chosen if SPLITS[zlib.crc32(name.encode()) % 2] == split)
    return [name for name in half if name not in _TOO_SLOW.split()]


@functools.cache
def load(name: str) -> Problem:
    """Starts within the bounds, and drops the variables that they fix, which some peers refuse."""
    return _load(name, accelerated)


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
