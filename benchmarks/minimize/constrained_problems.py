"""The problems of S2MPJ with linear or nonlinear constraints, and with 2 to 20 variables."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.minimize import s2mpj_problems, s2mpj_tracing
from zo_l2l_jax.core.outcome import MAX_CONSTRAINTS, Outcome

FEASIBILITY = 1e-5  # The largest violation of any constraint at a point that counts.
# These take over 5 ms a point, because they branch or because their recorded form is long.
_TOO_SLOW = "CRESC50 EQC HS67 HS85 HS90 HS91 HS92 QC"
# Fits that are posed as more equations than variables, and that have no known feasible point.
# SciPy's `least_squares` leaves each with a root mean square above `FEASIBILITY`.
_INCONSISTENT = """
    ARGAUSS ARGLALE ARGLBLE BARDNE BENNETT5 BOXBOD BROWNDENE CHWIRUT2 DANIWOOD DANWOOD ECKERLE4
    ELATVIDUNE ENSO ERRINROSNE ERRINRSMNE FREURONE GENROSEBNE GROWTH HAHN1 HATFLDDNE HATFLDENE
    HIMMELBFNE KOEBHELBNE KOWOSBNE LANCZOS3 LINVERSENE LSC1 LSC2 MEYER3NE MGH09 MGH10 MISRA1A
    MISRA1B MISRA1C MISRA1D NELSON OSBORNE1 OSBORNE2 PALMER1ANE PALMER1BNE PALMER1ENE PALMER1NE
    PALMER2ANE PALMER2BNE PALMER2ENE PALMER3ANE PALMER3BNE PALMER3ENE PALMER4ANE PALMER4BNE
    PALMER4ENE PALMER5ANE PALMER5BNE PALMER5ENE PALMER6ANE PALMER6ENE PALMER7ANE PALMER7ENE
    PALMER8ANE PALMER8ENE RAT42 RAT43 ROSZMAN1 THURBER VIBRBEAMNE
"""


class Linear(NamedTuple):
    """The rows that are `matrix @ x + offset`, among the inequalities and then the equalities."""

    is_linear: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray


class ConstrainedProblem(NamedTuple):
    """`fun` gives a value, a vector that must be at most 0, and a vector that must be 0."""

    fun: Callable[[np.ndarray], Outcome]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_equality: np.ndarray  # Of the inequalities and then the equalities.
    linear: Linear | None = None
    has_objective: bool = True


def violation(outcome: Outcome) -> float:
    """The most by which a constraint is missed. It is infinite where anything is not finite."""
    misses = np.concatenate([outcome.constraints, np.abs(outcome.equalities)])
    is_finite = np.isfinite(outcome.value) and np.isfinite(misses).all()
    return float(misses.max(initial=0)) if is_finite else np.inf


def names(split: str, max_dimension: int = 20) -> list[str]:
    """The problems of one half."""
    left_out = f"{_TOO_SLOW} {_INCONSISTENT}".split()
    return [
        name
        for name, row in s2mpj_problems.catalogue(split, "ln", max_dimension).items()
        if int(row["mcon"]) <= MAX_CONSTRAINTS and name not in left_out
    ]


def has_objective(name: str) -> bool:
    """The other problems ask only for a feasible point."""
    return s2mpj_problems.table()[name]["isfeasibility"] != "1"


def _finite_or_infinite(bounds: np.ndarray) -> np.ndarray:
    """S2MPJ writes infinity as 1e20 in places."""
    bounds = np.ravel(bounds).astype(float)
    return np.where(np.abs(bounds) < 1e20, bounds, np.copysign(np.inf, bounds))


@functools.cache
def load(name: str) -> ConstrainedProblem:
    """Starts within the bounds, and drops the variables that they fix, which some peers refuse."""
    source = s2mpj_tracing.native(name)
    limits = (source.xlower, source.xupper, source.clower, source.cupper)
    lower, upper, floor, ceiling = map(_finite_or_infinite, limits)
    start, free = np.clip(source.x0.ravel(), lower, upper), lower < upper
    outputs = s2mpj_tracing.with_constraints(name, source, start)
    is_minimized = has_objective(name)

    is_equality = floor == ceiling
    below, above = (np.flatnonzero(np.isfinite(each) & ~is_equality) for each in (ceiling, floor))
    rows = np.concatenate([below, above, np.flatnonzero(is_equality)])
    limit = np.concatenate([ceiling[below], floor[above], floor[is_equality]])
    sign = np.repeat([1, -1, 1], [len(below), len(above), is_equality.sum()])

    def fun(x: np.ndarray) -> Outcome:
        point = start.copy()
        point[free] = x
        found = outputs(point)
        misses, split = sign * (found[1 + rows] - limit), len(below) + len(above)
        return Outcome(float(found[0]) if is_minimized else 0.0, misses[:split], misses[split:])

    linear = _linear(fun, start[free], np.isin(rows, getattr(source, "lincons", ())))
    box = start[free], lower[free], upper[free]
    return ConstrainedProblem(fun, *box, is_equality[rows], linear, is_minimized)


def _linear(fun: Callable[..., Outcome], x0: np.ndarray, is_declared: np.ndarray) -> Linear | None:
    """Reads off the rows that S2MPJ declares linear, and keeps those that prove so."""
    if not is_declared.any():
        return None
    probe = np.random.default_rng(0).uniform(size=len(x0))
    with np.errstate(all="ignore"):
        steps = [0 * x0, probe, *np.eye(len(x0))]
        first, probed, *others = (np.concatenate(fun(x0 + step)[1:]) for step in steps)
        matrix = (np.array(others) - first).T
        is_linear = is_declared & np.isclose(probed - first, matrix @ probe, rtol=1e-9, atol=1e-9)
    return Linear(is_linear, matrix[is_linear], first[is_linear] - matrix[is_linear] @ x0)
