"""NIST's 27 Statistical Reference Datasets for nonlinear regression, read from their files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin

Model = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _rational(degree: int) -> Model:
    return lambda b, x: np.polyval(b[degree::-1], x) / np.polyval([*b[:degree:-1], 1], x)


def _decays(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return exp(-np.outer(x, b[1::2])) @ b[::2]


def _peaks(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    peaks = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _cycles(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    cycles = ((12, *b[1:3]), b[3:6], b[6:])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1": _decays,
    "Lanczos2": _decays,
    "Lanczos3": _decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational(3),
}


class Dataset(NamedTuple):
    """A regression, its two starts, and the certified solution."""

    residuals: Callable[[np.ndarray], np.ndarray]
    starts: np.ndarray
    parameters: np.ndarray
    standard_deviations: np.ndarray
    sum_of_squares: float


def load(folder: Path, name: str) -> Dataset:
    """Reads `NAME.dat`, as NIST publishes it."""
    text = (folder / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE))
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = np.log(y) if name == "Nelson" else y  # Its model is of the logarithm.
    inputs = np.squeeze(x)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return MODELS[name](np.asarray(parameters), inputs) - y

    certified = float(re.findall(r"Residual Sum of Squares:(.*)", text)[0])
    return Dataset(residuals, table[:, :2].T, table[:, 2], table[:, 3], certified)
