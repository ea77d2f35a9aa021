"""Turns an S2MPJ objective into plain arithmetic, which evaluates about 100 times faster.

S2MPJ interprets a problem's groups and elements anew at every point. Here they are run once
on symbols, and the operations are recorded as the lines of a Python function.
"""

import math
import sys
from collections.abc import Callable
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
    _record(_name, f"{_function}({{0}})")
_record("__pow__", "pow({0}, {1})")
_record("__rpow__", "pow({1}, {0})")
_record("__neg__", "-{0}")


def _scalar(value: Any) -> Any:
    return np.ravel(value)[0]


def _entry(problem: Any, table: str, index: int, default: Any) -> Any:
    entries = getattr(problem, table, ())
    return default if index >= len(entries) or entries[index] is None else entries[index]


def _objective(problem: Any, x: np.ndarray) -> Any:
    """The sum over groups of a function of a linear term and weighted elements."""

    def product(matrix: Any, row: int) -> Any:
        entries = matrix[[row]].tocoo()
        return sum(float(a) * x[j] for j, a in zip(entries.col, entries.data, strict=True))

    total = 0.0
    if hasattr(problem, "H"):
        total = 0.5 * sum(x[row] * product(problem.H.tocsr(), row) for row in range(len(x)))
    for group in map(int, getattr(problem, "objgrps", ())):
        value = -float(_scalar(_entry(problem, "gconst", group, 0.0)))
        if hasattr(problem, "A") and group < problem.A.shape[0]:
            value += product(problem.A.tocsr(), group)
        weights = _entry(problem, "grelw", group, None)
        for index, element in enumerate(_entry(problem, "grelt", group, ())):
            variables = x[np.array(list(problem.elvar[element])), None]
            term = _scalar(
                getattr(problem, problem.elftype[element])(problem, 1, variables, element)
            )
            value += term if weights is None else term * weights[index]
        if (kind := _entry(problem, "grftype", group, "TRIVIAL")) != "TRIVIAL":
            value = _scalar(getattr(problem, kind)(problem, 1, value, group))
        total += value / (float(_scalar(_entry(problem, "gscale", group, 1.0))) or 1.0)
    return total


def accelerated(name: str, original: Objective, x0: np.ndarray) -> Objective:
    """Returns the recorded form of a loaded problem, or `original` if it branches or differs."""
    module = next(m for key, m in sys.modules.items() if key.endswith(f"_problem_{name}"))
    problem = getattr(module, name)()
    problem.getglobs()
    lines: list[str] = []
    symbols = np.array([_Symbol(lines, f"x[{index}]") for index in range(len(x0))])
    zeros = np.zeros
    of_symbols = mock.patch("numpy.zeros", lambda shape, dtype=object: zeros(shape, dtype))
    try:
        with of_symbols, mock.patch.object(module, "to_scalar", _scalar):
            lines.append(f"return {_objective(problem, symbols).name}")
    except (TypeError, AttributeError):
        return original
    scope = dict(vars(math))
    exec("\n ".join(["def recorded(x):", *lines]), scope)

    def objective(x: np.ndarray) -> float:
        try:
            return scope["recorded"](x.tolist())
        except (ArithmeticError, ValueError):  # Where NumPy gives NaN or infinity, `math` raises.
            return original(x)

    checks = x0 + np.random.default_rng(0).normal(size=(3, len(x0))) * [[0], [0.01], [1]]
    ours, theirs = [[function(x) for x in checks] for function in (objective, original)]
    return objective if np.allclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True) else original
