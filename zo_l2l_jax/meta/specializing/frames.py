"""Fitting a frame to where a family's solutions lie, and to how its loss curves there."""

from collections.abc import Callable

import numpy as np

from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame

MOST_DIRECTIONS = 64
_SHRINKAGES = np.geomspace(1e-4, 1, 13)
_FOLDS = 4
_FLATTEST = 1e-4  # A curvature below this share of the largest is lost in the others' errors.
# Times the offsets' upper quartile. Normal offsets stay within it, and so keep their directions.
_FARTHEST = 5
_EVEN = 3  # Scales within this factor of the usual one count as equal.
_LEAST_STRETCH = 2  # Of a direction that belongs to a subspace.
_LEAST_SHARE = 0.75  # Of the solutions' variance, which a subspace must hold.
_VARIABLES_PER_DIRECTION = 3  # A larger subspace would save too little to be worth a second search.
_FEWEST_VARIABLES = 12  # With fewer, a search of all is quick anyway.


def along_axes(start: np.ndarray, scales: np.ndarray, rank: int = 0) -> Frame:
    """A frame that only scales. Its `rank` idle directions give it the shapes of any other."""
    return Frame(start, scales, np.zeros((len(start), rank)), np.ones(rank))


def resized(frame: Frame, factor: float) -> Frame:
    """The same frame, with all steps `factor` times as long."""
    return frame._replace(scales=factor * frame.scales)


def evened(scales: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The scales in the proportions of the units, except where they differ widely from those.

    The spread of a few solutions is a poor guide to the curvature, and a search that takes it for
    one ends far higher. This is Breiman's non-negative garrote, on the logarithms.
    """
    logs = np.log(scales / units)
    apart = logs - np.median(logs)
    kept = 1 - np.log(_EVEN) ** 2 / np.maximum(apart**2, np.log(_EVEN) ** 2)
    return units * np.exp(np.median(logs) + kept * apart)


def without_outliers(offsets: np.ndarray) -> np.ndarray:
    """Pulls in the values that lie far out, as a search that ran away leaves them."""
    centre = np.median(offsets, axis=0)
    reach = _FARTHEST * np.quantile(np.abs(offsets - centre), 0.75, axis=0)
    return np.clip(offsets, centre - reach, centre + reach)


def around_solutions(solutions: np.ndarray, start: np.ndarray, least: np.ndarray) -> Frame:
    """The frame in which the solutions lie about `start` like standard normal points.

    No variable's scale falls below `least`. The correlations are shrunk by as much as predicts
    held-out solutions best, since a few points in many variables show some by chance.
    """
    offsets = without_outliers(solutions - start)
    scales = np.maximum(np.sqrt(np.mean(offsets**2, axis=0)), least)
    rows, folds = offsets / scales, np.arange(len(offsets)) % _FOLDS
    shrinkage = 1.0
    if len(rows) >= _FOLDS:
        surprises = sum(_surprises(rows[folds != k], rows[folds == k]) for k in range(_FOLDS))
        shrinkage = _SHRINKAGES[np.argmin(surprises)]
    directions, variances = _principal(rows)
    stretches = np.sqrt(1 + (1 / shrinkage - 1) * variances)
    return Frame(start, scales * np.sqrt(shrinkage), directions, stretches)


def split_off_subspace(frame: Frame, units: np.ndarray) -> tuple[Frame, np.ndarray] | None:
    """The frame without its directions, and the leading ones as columns in that new frame.

    It is None unless a few directions hold most of the variance.
    """
    size = len(frame.start)
    count = min(int(np.sum(frame.stretches > _LEAST_STRETCH)), size // _VARIABLES_PER_DIRECTION)
    extra = frame.stretches**2 - 1
    if size < _FEWEST_VARIABLES or extra[:count].sum() < _LEAST_SHARE * (size + extra.sum()):
        return None
    scales = evened(frame.scales, units)
    basis = (frame.scales / scales)[:, None] * frame.directions * frame.stretches
    return along_axes(frame.start, scales), basis[:, :count]


def _principal(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The main directions of the rows and their variances, padded with zeros to the full rank."""
    rank = min(rows.shape[1], MOST_DIRECTIONS)
    _, sizes, directions = np.linalg.svd(rows / np.sqrt(len(rows)), full_matrices=False)
    missing = (0, max(rank - len(sizes), 0))
    return np.pad(directions[:rank].T, ((0, 0), missing)), np.pad(sizes[:rank] ** 2, missing)


def _surprises(known: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """Twice the negative log likelihood of the held-out rows, for each shrinkage."""
    directions, variances = _principal(known)
    along = np.sum((held_out @ directions) ** 2, axis=0)
    ratios = 1 + (1 / _SHRINKAGES[:, None] - 1) * variances
    squares = (np.sum(held_out**2) + (1 / ratios - 1) @ along) / _SHRINKAGES
    return squares + held_out.size * np.log(_SHRINKAGES) + len(held_out) * np.log(ratios).sum(1)


def curvature_cost(dimension: int) -> int:
    """The evaluations that `log_curvature` makes."""
    return dimension**2 + dimension + 1


def log_curvature(
    values: Callable[[np.ndarray], np.ndarray], frame: Frame, step: float
) -> np.ndarray | None:
    """The matrix logarithm of the Hessian at the frame's start, in its coordinates, with trace 0.

    It is None where the loss fails or is flat.
    """
    size = len(frame.start)
    rows, columns = np.triu_indices(size)
    moves = step * np.maximum(np.eye(size)[rows], np.eye(size)[columns])
    found = values(frame.start + frame.offsets(np.concatenate([0 * moves[:1], moves, -moves])))
    if not np.isfinite(found).all():
        return None
    bends = np.zeros((size, size))
    bends[rows, columns] = bends[columns, rows] = sum(np.split(found[1:] - found[0], 2))
    own = np.diag(bends)
    hessian = np.where(np.eye(size), bends, (bends - own - own[:, None]) / 2)
    curvatures, axes = np.linalg.eigh(hessian)
    if not curvatures.any():
        return None
    logs = np.log(np.abs(curvatures) + _FLATTEST * np.abs(curvatures).max())
    return axes * (logs - logs.mean()) @ axes.T


def rounded(frame: Frame, log_hessian: np.ndarray, offsets: np.ndarray) -> Frame:
    """The frame in which that curvature is the same in all directions, sized to the offsets."""
    logs, axes = np.linalg.eigh(log_hessian)
    moves = frame.offsets((axes * np.exp(-logs / 2)).T)
    scales = np.sqrt(np.sum(moves**2, axis=0))
    _, stretches, directions = np.linalg.svd(moves / scales)
    fitted = Frame(frame.start, scales, directions.T, stretches)
    size = np.sqrt(np.median(np.mean(fitted.coordinates(offsets) ** 2, axis=1)))
    return resized(fitted, size or 1.0)
