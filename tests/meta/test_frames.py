"""The parts of a specialization, against closed forms."""

import numpy as np
import scipy.linalg

from zo_l2l_jax.meta.specializing import frames
from zo_l2l_jax.meta.specializing.start_regression import fit_regression

MIXING = np.random.default_rng(0).normal(size=(4, 4)) * [1, 10, 100, 0.01]


def matrix(frame):
    return frame.offsets(np.eye(len(frame.start)))


def test_a_frame_has_the_covariance_of_many_solutions_and_can_be_inverted():
    solutions = np.random.default_rng(1).normal(size=(4000, 4)) @ MIXING
    frame = frames.around_solutions(solutions, np.zeros(4), np.zeros(4))
    np.testing.assert_allclose(np.cov(frame.coordinates(solutions).T), np.eye(4), atol=0.1)
    np.testing.assert_allclose(frame.widths(), solutions.std(axis=0), rtol=0.02)
    np.testing.assert_allclose(frame.coordinates(matrix(frame)), np.eye(4), atol=1e-9)


def test_a_few_independent_solutions_in_many_variables_show_no_direction():
    solutions = np.random.default_rng(1).normal(size=(12, 200))
    assert frames.around_solutions(solutions, np.zeros(200), np.zeros(200)).stretches.max() < 1.5


def test_a_measured_curvature_makes_a_quadratic_round():
    hessian = scipy.linalg.expm(np.cov(np.random.default_rng(2).normal(size=(4, 6))))
    frame, counts = frames.along_axes(np.ones(4), np.array([1, 2, 1, 3.0]), 4), []

    def values(points):
        counts.append(len(points))
        return np.einsum("ni,ij,nj->n", points, hessian, points)

    steps = matrix(frames.rounded(frame, frames.log_curvature(values, frame, 0.1), np.eye(4)))
    seen = steps @ hessian @ steps.T
    np.testing.assert_allclose(seen / seen[0, 0], np.eye(4), atol=0.02)
    assert counts == [frames.curvature_cost(4)]


def test_the_regression_finds_a_new_solution_and_can_forget_an_old_one():
    random = np.random.default_rng(3)
    landmarks, solutions = 2 * random.normal(size=(6, 2)), random.uniform(-1, 1, (61, 2))
    values = np.linalg.norm(solutions[:, None] - landmarks, axis=2)
    fitted = fit_regression(landmarks, values[:60], solutions[:60], list(range(60)))
    np.testing.assert_allclose(fitted.regression.shift(values[60]), solutions[60], atol=0.05)

    kernel, others = np.linalg.inv(fitted.inverse), np.arange(60) != 7
    without = np.linalg.solve(kernel[others][:, others], solutions[:60][others])
    weights = fitted.blind_to(7).weights
    np.testing.assert_allclose(weights, np.insert(without, 7, 0, axis=0), atol=1e-6)
