"""Fitting an emulator to the training problems' residuals about their solutions."""

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.spatial.distance import cdist

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.meta.specializing.candidate import Candidate
from zo_l2l_jax.meta.specializing.evaluator import Evaluator
from zo_l2l_jax.optimizers.minimize.specialized.emulator import Emulator

_SAMPLES_PER_VARIABLE, _MOST_SAMPLES = 64, 800  # The fit takes time as the cube of the samples.
_SAMPLE_RADIUS = 0.5  # Of the solutions' spread, so that the clouds about neighbours overlap.
_FARTHEST_SAMPLE, _LEAST_GAP = 2.0, 0.01  # Of the same, for those taken from an earlier run.
_MOST_FEATURES, _MOST_OUTPUTS = 6, 64
_WILD = 10  # A change this many times the 90th percentile would swamp all the others.
# Of the logarithms of the rates and of the nugget: the first guesses, and the limits.
_FIRST_LOG_RATE, _LOG_RATES = -1.5, (-9, 2)
_FIRST_LOG_NUGGET, _LOG_NUGGETS = -8, (-15, 0)  # A smaller nugget would not survive float32.
_LIKELIHOOD_EVALS = 25


def cost_of_an_emulator(dimension: int) -> int:
    """The evaluations that it can use, beside one for each problem."""
    return min(_SAMPLES_PER_VARIABLE * (dimension + 1), _MOST_SAMPLES)


def learn_emulator(
    evaluator: Evaluator,
    candidate: Candidate,
    problems: list[int],
    budget: int,
    rng: np.random.Generator,
) -> Emulator | None:
    """One in the coordinates of the candidate's first search, if enough evaluations succeed."""
    assert candidate.frame is not None
    start, scales = candidate.frame.start, candidate.frame.scales
    basis = np.eye(len(start)) if candidate.subspace is None else candidate.subspace
    to_offsets = scales * basis.T
    to_coordinates = np.linalg.pinv(basis).T / scales[:, None]
    count = -(-cost_of_an_emulator(len(to_offsets)) // len(problems))
    if unsampled := len(set(problems) - set(evaluator.earlier)):
        count = min(count, (budget - len(problems)) // unsampled)
    if count < 2 or budget < len(problems):
        return None
    solutions = np.stack([evaluator.solutions[problem][1] - start for problem in problems])
    solutions = solutions @ to_coordinates
    noise = _SAMPLE_RADIUS * rng.normal(size=(len(problems), count, len(to_offsets)))
    noise[:, 0] = 0
    points = evaluator.clip(start + (solutions[:, None] + noise) @ to_offsets)
    outputs = np.full((len(problems), 1 + count, evaluator.family.num_residuals or 0), np.nan)
    for row, problem in enumerate(problems):
        if (run := evaluator.earlier.get(problem)) is None:
            outputs[row] = evaluator.outputs(problem, np.vstack([start, points[row]]))
            continue
        outputs[row, 0] = evaluator.outputs(problem, start[None])[0]
        if run.outputs.shape[1] != outputs.shape[2]:
            raise InputError(
                f"The journal of problem {problem} has {run.outputs.shape[1]} residuals, and its "
                f"function {outputs.shape[2]}. Give each problem its own journal."
            )
        chosen = _spread_out((run.points - run.points[0]) @ to_coordinates, count)
        points[row, : len(chosen)] = run.points[chosen]
        outputs[row, 1 : 1 + len(chosen)] = run.outputs[chosen]
    return fit_emulator(outputs[:, 0], (points - start) @ to_coordinates, outputs[:, 1:])


def _spread_out(offsets: np.ndarray, count: int) -> list[int]:
    """Rows near the first, each the farthest from those before. A search's points crowd its end."""
    chosen, gaps = [0], np.linalg.norm(offsets, axis=1)
    gaps[gaps > _FARTHEST_SAMPLE * np.sqrt(offsets.shape[1])] = 0
    while len(chosen) < count and gaps.max() > _LEAST_GAP:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(offsets - offsets[chosen[-1]], axis=1))
    return chosen


@np.errstate(over="ignore", invalid="ignore")
def fit_emulator(first: np.ndarray, points: np.ndarray, residuals: np.ndarray) -> Emulator | None:
    """Fits the Gaussian process, or returns None if too few residuals are finite and change.

    Args:
      first: each problem's residuals at the start.
      points: of shape (problem, sample, variable). A problem's first is its solution.
      residuals: those at the points.
    """
    changes = residuals - first[:, None]
    sizes = np.linalg.norm(changes, axis=2)
    is_used = np.isfinite(sizes)
    if is_used.sum() <= points.shape[2] or not sizes[is_used].any():
        return None
    is_used &= sizes <= _WILD * np.quantile(sizes[is_used], 0.9)
    is_known = is_used.any(axis=1)

    usual = first[is_known].mean(axis=0)
    axes, spreads = _principal_axes(first[is_known] - usual, _MOST_FEATURES)
    to_features = axes / (spreads[0] or 1.0)
    features = np.repeat(((first - usual) @ to_features)[:, None], points.shape[1], axis=1)
    inputs = np.concatenate([points, features], axis=2)[is_used]
    basis, _ = _principal_axes(changes[is_used], _MOST_OUTPUTS)
    rates, weights = _regress(inputs, changes[is_used] @ basis)
    return Emulator(usual, to_features, rates, inputs * rates, weights, basis, points[is_known, 0])


def _principal_axes(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """As columns, with the root mean square of the rows along each."""
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[:count].T, sizes[:count] / np.sqrt(len(rows))


def _regress(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's rates that make the outputs likeliest, and the weights of its mean.

    A rate for each input is automatic relevance determination (Rasmussen and Williams, 2006,
    section 5.4). It finds the variables that act linearly, and drops features that say nothing.
    """
    count, size = inputs.shape

    def solve(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scaled = inputs * np.exp(logs[:-1])
        kernel = np.exp(-cdist(scaled, scaled, "sqeuclidean") / 2)
        return scaled, kernel, np.linalg.cholesky(kernel + np.exp(logs[-1]) * np.eye(count))

    def surprise(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log likelihood of an output at the likeliest amplitude, and its gradient."""
        scaled, kernel, root = solve(logs)
        inverse = scipy.linalg.cho_solve((root, True), np.eye(count))
        weights = inverse @ outputs
        misfit = np.sum(weights * outputs)
        by_entry = (inverse / count - weights @ weights.T / misfit) / 2
        pulls = by_entry * kernel
        by_rate = 2 * np.sum(scaled * (pulls @ scaled), axis=0) - 2 * pulls.sum(axis=1) @ scaled**2
        value = np.log(np.diag(root)).mean() + np.log(misfit) / 2
        return value, np.append(by_rate, np.trace(by_entry) * np.exp(logs[-1]))

    logs = scipy.optimize.minimize(
        surprise,
        np.append(np.full(size, _FIRST_LOG_RATE), _FIRST_LOG_NUGGET),
        jac=True,
        bounds=[_LOG_RATES] * size + [_LOG_NUGGETS],
        options={"maxfun": _LIKELIHOOD_EVALS},
    ).x
    return np.exp(logs[:-1]), scipy.linalg.cho_solve((solve(logs)[2], True), outputs)
