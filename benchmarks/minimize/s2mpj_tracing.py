"""Turns an S2MPJ problem into plain arithmetic, which evaluates about 100 times faster.

S2MPJ interprets a problem's groups and elements anew at every point. Here they are run once
on symbols, and the operations are recorded as the lines of a Python function.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

Objective = Callable[[np.ndarray], float]

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
_FUNCTIONS = {name: name for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh")}
_FUNCTIONS |= {"sinh": "sinh", "cosh": "cosh", "arctan": "atan", "__abs__": "fabs"}


class _Symbol:
    """The result of one recorded line."""

    def __init__(self, lines: list[str], template: str, *operands: Any) -> None:
        self.lines, self.name = lines, f"v{len(lines)}"
        texts = (x.name if isinstance(x, _Symbol) else f"({float(x)!r})" for x in operands)
        lines.append(f"{self.name} = {template.format(*texts)}")

    def __bool__(self, *_: Any) -> bool:
        raise TypeError("A branch cannot be recorded.")

    __eq__ = __ne__ = __bool__


def _record(method: str, template: str) -> None:
    setattr(_Symbol, method, lambda self, *others: _Symbol(self.lines, template, self, *others))


for _name, _sign in _OPERATORS.items():
    _record(f"__{_name}__", f"{{0}} {_sign} {{1}}")
    _record(f"__r{_name}__", f"{{1}} {_sign} {{0}}")
for _name, _function in _FUNCTIONS.items():
    _record(_name, f"library.{_function}({{0}})")
_record("__pow__", "library.pow({0}, {1})")
_record("__rpow__", "library.pow({1}, {0})")
_record("__neg__", "-{0}")


def _scalar(value: Any) -> Any:
    return np.ravel(value)[0]


def _entry(problem: Any, table: str, index: int, default: Any) -> Any:
    entries = getattr(problem, table, ())
    return default if index >= len(entries) or entries[index] is None else entries[index]


def _product(matrix: Any, row: int, x: np.ndarray) -> Any:
    rows = matrix.tocsr()
    return sum(float(rows.data[k]) * x[rows.indices[k]] for k in range(*rows.indptr[row : row + 2]))


def _groups(
    problem: Any, x: np.ndarray, table: str = "objgrps"
) -> Iterator[tuple[Any, Callable[[Any], Any]]]:
    """Each group's sum of a linear term and weighted elements, and its scaled function of that."""
    for group in map(int, getattr(problem, table, ())):
        value = -float(_scalar(_entry(problem, "gconst", group, 0.0)))
        if hasattr(problem, "A") and group < problem.A.shape[0]:
            value += _product(problem.A, group, x)
        weights = _entry(problem, "grelw", group, None)
        for index, element in enumerate(_entry(problem, "grelt", group, ())):
            variables = x[np.array(list(problem.elvar[element])), None]
            term = _scalar(
                getattr(problem, problem.elftype[element])(problem, 1, variables, element)
            )
            value += term if weights is None else term * weights[index]
        yield value, functools.partial(_group_function, problem, group)


def _group_function(problem: Any, group: int, value: Any) -> Any:
    if (kind := _entry(problem, "grftype", group, "TRIVIAL")) != "TRIVIAL":
        value = _scalar(getattr(problem, kind)(problem, 1, value, group))
    return value / (float(_scalar(_entry(problem, "gscale", group, 1.0))) or 1.0)


def _objective(problem: Any, x: np.ndarray) -> list[Any]:
    total = 0.0
    if hasattr(problem, "H"):
        total = 0.5 * sum(x[row] * _product(problem.H, row, x) for row in range(len(x)))
    return [sum((function(value) for value, function in _groups(problem, x)), total)]


def _residuals(problem: Any, x: np.ndarray) -> list[Any]:
    """The residuals, if the objective is a sum of squares. The caller checks that."""
    return [value * abs(function(1.0)) ** 0.5 for value, function in _groups(problem, x)]


def _objective_and_constraints(problem: Any, x: np.ndarray) -> list[Any]:
    rows = [function(value) for value, function in _groups(problem, x, "congrps")]
    outputs = [*_objective(problem, x), *rows]
    return [each if isinstance(each, _Symbol) else each + 0 * x[0] for each in outputs]


def _module(name: str) -> Any:
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import _import_native_problem

    return _import_native_problem(name)


def native(name: str) -> Any:
    """A problem as S2MPJ's own object."""
    return getattr(_module(name), name)()


def _recorded(name: str, outputs: Callable[..., list[Any]], size: int) -> Callable[..., Any] | None:
    """`outputs` of a problem as a function of a list, or None if the problem branches.

    The function's second argument is where it finds `exp` and the like, by default `math`.
    """
    problem = native(name)
    problem.getglobs()
    lines: list[str] = []
    symbols = np.array([_Symbol(lines, f"x[{index}]") for index in range(size)])
    zeros = np.zeros
    of_symbols = mock.patch("numpy.zeros", lambda shape, dtype=object: zeros(shape, dtype))
    try:
        with of_symbols, mock.patch.object(_module(name), "to_scalar", _scalar):
            lines.append(f"return [{', '.join(each.name for each in outputs(problem, symbols))}]")
    except (TypeError, AttributeError):
        return None
    scope: dict[str, Any] = dict(vars(math), math=math)
    exec("\n ".join(["def recorded(x, library=math):", *lines]), scope)
    return scope["recorded"]


def _checkpoints(x0: np.ndarray) -> np.ndarray:
    return x0 + np.random.default_rng(0).normal(size=(3, len(x0))) * [[0], [0.01], [1]]


def _agrees(first: Objective, second: Objective, x0: np.ndarray) -> bool:
    ours, theirs = [[function(x) for x in _checkpoints(x0)] for function in (first, second)]
    return np.allclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True)


def accelerated(name: str, original: Objective, x0: np.ndarray) -> Objective:
    """Returns the recorded form of a loaded problem, or `original` if it branches or differs."""
    if (recorded := _recorded(name, _objective, len(x0))) is None:
        return original

    def objective(x: np.ndarray) -> float:
        try:
            return recorded(x.tolist())[0]
        except (ArithmeticError, ValueError):  # Where NumPy gives NaN or infinity, `math` raises.
            return original(x)

    return objective if _agrees(objective, original, x0) else original


def as_residuals(name: str, original: Objective, x0: np.ndarray) -> Callable[..., Any] | None:
    """The function whose squares sum to a loaded problem's objective, if there is one."""
    if (recorded := _recorded(name, _residuals, len(x0))) is None:
        return None
    failure = np.full(len(recorded(x0.tolist())), np.nan)

    def residuals(x: np.ndarray) -> np.ndarray:
        try:
            return np.array(recorded(x.tolist()))
        except (ArithmeticError, ValueError):
            return failure

    return residuals if _agrees(lambda x: np.sum(residuals(x) ** 2), original, x0) else None


def with_constraints(name: str, problem: Any, x0: np.ndarray) -> Callable[..., np.ndarray]:
    """The objective followed by the constraints, recorded unless that fails or differs."""
    has_objective = len(getattr(problem, "objgrps", ())) or hasattr(problem, "H")

    def original(x: np.ndarray) -> np.ndarray:
        try:
            return np.append(problem.fx(x) if has_objective else 0.0, problem.cx(x))
        except (ArithmeticError, ValueError):
            return np.full(1 + problem.m, np.nan)

    if (recorded := _recorded(name, _objective_and_constraints, len(x0))) is None:
        return original

    def outputs(x: np.ndarray) -> np.ndarray:
        try:
            return np.array(recorded(x.tolist()))
        except (ArithmeticError, ValueError):
            return np.array(recorded(x, np))

    with np.errstate(all="ignore"):
        ours, theirs = [[function(x) for x in _checkpoints(x0)] for function in (outputs, original)]
    # A constraint that is met is a difference of equal terms, so it agrees only to their rounding.
    return outputs if np.allclose(ours, theirs, rtol=1e-9, atol=1e-9, equal_nan=True) else original
