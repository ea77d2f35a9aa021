import numpy as np
import pytest

from benchmarks.least_squares.calibrations import SOLVERS
from benchmarks.least_squares.calibrations_problems import CALIBRATIONS, draw
from benchmarks.least_squares.runs import run


def test_a_peer_in_logarithms_reaches_the_published_sum_for_alpha_pinene():
    progress = run(SOLVERS["SciPy, logarithms"], draw("Alpha-pinene", 0), 120)["progress"]
    assert progress[-1][1] == pytest.approx(19.872, abs=1e-3)


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_starts_lie_within_the_bounds_and_can_be_simulated(name):
    problem = draw(name, 1)
    assert np.all((problem.lower < problem.x0) & (problem.x0 < problem.upper))
    assert np.isfinite(problem.residuals(problem.x0)).all()
