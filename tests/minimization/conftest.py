import numpy as np
import pytest

# Each new shape of x0 costs a compilation, so most tests share this one.
START = np.zeros(5)
OPTIMUM = np.array([1.0, -2.0, 0.5, 3.0, -1.0])


def bowl(x):
    return ((x - OPTIMUM) ** 2).sum(axis=-1)


class Recorded:
    """A function that keeps every point it is given, and its value there."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(x)
        self.values.append(value := self.fun(x))
        return value


@pytest.fixture
def recorded_bowl():
    return Recorded(bowl)
