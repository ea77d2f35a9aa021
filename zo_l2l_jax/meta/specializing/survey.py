"""Learning a frame: solve training problems, fit frames to the solutions, and race them."""

import functools
from collections.abc import Iterator

import numpy as np

from zo_l2l_jax.meta.specializing import frames
from zo_l2l_jax.meta.specializing.arena import Arena, Candidate
from zo_l2l_jax.meta.specializing.scouting import FittedScout, covering, fit_scout
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame

_MOST_PROBLEMS, _PASSES = 96, 4
_FASTEST_SHRINKING = 0.03  # Of a variable's scale, in one wave.
_CURVATURE_PROBLEMS, _CURVATURE_STEP = 8, 0.05
_RACE_PROBLEMS = 24
_START_PROBLEMS = 8
_MOST_LANDMARKS = 12
_FIRST_SIZE = 0.4  # Of the steps, beside the distance that is expected to a solution.


def learn_frame(
    arena: Arena, first: Candidate, problems: list[int], runs: int
) -> Iterator[Candidate]:
    """Yields a rough candidate halfway, and the best one at the end.

    It spends at most `runs` runs' worth of evaluations, less what the caller spends in between.
    """
    reserve, problems = arena.runs_left - runs, problems[:_MOST_PROBLEMS]
    frame = _survey(arena, first, problems, reserve + runs // 2)
    solved = [problem for problem in problems if problem in arena.solutions]
    if len(solved) == 1:
        frame = frame._replace(start=arena.solutions[solved[0]][1])
    yield (rough := first._replace(frame=frame))
    yield rough if len(solved) < 2 else _best_fit(arena, rough, solved, reserve)


def _best_fit(arena: Arena, first: Candidate, solved: list[int], reserve: int) -> Candidate:
    """Chooses by races whether to scout, then the frame's shape, then its size."""
    frame = first.frame

    def race(choices: list[Candidate], share: float, draw: int) -> Candidate:
        count = min(int(share * (arena.runs_left - reserve)) // len(choices), _RACE_PROBLEMS)
        if count < 1 or len(choices) == 1:
            return choices[0]
        return arena.winner(choices, np.resize(solved[::-1], count).tolist(), draw)

    def sized(candidate: Candidate, factor: float) -> Candidate:
        return candidate._replace(frame=frames.resized(candidate.frame, factor))

    def fitted(scout: FittedScout | None) -> Candidate:
        """The frame follows the solutions' offsets from where their runs would start."""
        points = frame.start + scout.misses if scout else _solutions(arena, solved)
        least = _FASTEST_SHRINKING**2 * frames.widths(frame)
        return Candidate(first.network, frames.around_solutions(points, frame.start, least), scout)

    starts = [fitted(scout) for scout in (None, *_scouts(arena, frame.start, solved))]
    best = race([sized(each, _FIRST_SIZE) for each in starts], 0.2, draw=-1)
    offsets = best.scout.misses if best.scout else _solutions(arena, solved) - frame.start
    spread = frames.resized(best.frame, 1 / _FIRST_SIZE)
    rank = len(first.frame.stretches)
    shapes = [spread, frames.along_axes(frame.start, frames.widths(spread), rank)]
    shapes += _by_curvature(arena, spread, solved, offsets, (arena.runs_left - reserve) // 4)
    best = race([sized(best._replace(frame=each), _FIRST_SIZE) for each in shapes], 0.5, draw=-2)
    return race([sized(best, factor) for factor in (1, 0.15, 0.4, 2.5)], 1, draw=-4)


def _scouts(arena: Arena, start: np.ndarray, solved: list[int]) -> list[FittedScout]:
    """A scout whose landmarks are some of the solutions, if there is enough to fit one."""
    count = min(arena.settings["max_evals"] // 12, _MOST_LANDMARKS, len(solved) // 3)
    if count < 4:
        return []
    solutions = _solutions(arena, solved)
    choices = np.stack([start, *solutions[: 3 * count - 1]])
    values = np.array([arena.values(problem, choices) for problem in solved])
    chosen = covering(values, count)
    offsets = frames.without_outliers(solutions - start)
    return [fit_scout(choices[chosen], values[:, chosen], offsets, solved)]


def _survey(arena: Arena, first: Candidate, problems: list[int], reserve: int) -> Frame:
    """Solves ever more problems, each wave in a frame that is fitted to the waves before it.

    A problem that comes up again goes on from its best point.
    """
    frame = _first_scale(arena, first, problems[:2], reserve)
    queue, size = problems * _PASSES, 4
    while size := min(size, len(queue), len(problems), arena.runs_left - reserve - 1):
        if size < 0:
            break
        wave, queue = queue[:size], queue[size:]
        starts = [arena.solutions.get(problem, (0, frame.start))[1] for problem in wave]
        runs = [first._replace(frame=frame._replace(start=start)) for start in starts]
        arena.run(list(zip(runs, wave, strict=True)), draw=len(queue))
        if len(solved := [problem for problem in problems if problem in arena.solutions]) > 1:
            # About the old start, so that the steps stay long while the solutions still move.
            least = _FASTEST_SHRINKING * frames.widths(frame)
            least = np.maximum(least, np.sqrt(arena.rounding) * 1e-2 * np.abs(frame.start))
            fitted = frames.around_solutions(_solutions(arena, solved), frame.start, least)
            frame = fitted._replace(start=_best_start(arena, frame.start, solved))
        size *= 2
    return frame


def _first_scale(arena: Arena, first: Candidate, problems: list[int], reserve: int) -> Frame:
    """Nobody has said how large the variables are, so this tries several sizes."""
    frame = first.frame
    choices = [frame, *(frames.resized(frame, factor) for factor in (1e-4, 1e-2, 1e2))]
    if frame.start.any():
        sizes = np.where(frame.start, np.abs(frame.start) / 2, frames.widths(frame))
        choices.append(frames.along_axes(frame.start, sizes, len(frame.stretches)))
    if 2 * len(choices) * len(problems) > arena.runs_left - reserve:
        return frame
    return arena.winner([first._replace(frame=each) for each in choices], problems, draw=-3).frame


def _best_start(arena: Arena, start: np.ndarray, solved: list[int]) -> np.ndarray:
    """The solutions' mean, unless another point is lower, as when they lie in several basins."""
    solutions = _solutions(arena, solved)
    points = np.stack([frames.without_outliers(solutions).mean(axis=0), start, *solutions[:6]])
    count = min(_START_PROBLEMS, arena.settings["max_evals"] // len(points))
    if count < 2 or len(solved) < 3:
        return points[0]
    # No solution is judged on its own problem.
    judges = list(enumerate(solved))[-count:]
    values = np.array([arena.values(problem, points) for _, problem in judges])
    is_fair = np.arange(len(points)) - 2 != np.array(judges)[:, :1]
    wins = np.mean(values < values[:, :1], axis=0, where=is_fair)
    return points[wins.argmax() if wins.max() > 0.8 else 0]


def _by_curvature(
    arena: Arena, frame: Frame, solved: list[int], offsets: np.ndarray, runs: int
) -> list[Frame]:
    """Frames that make the loss ever rounder. Each is measured in the one before it."""
    size = len(frame.start)
    found: list[Frame] = []
    affordable = runs * arena.settings["max_evals"] // (2 * frames.curvature_cost(size))
    for _ in range(2 * (1 < size <= frames.MOST_DIRECTIONS)):
        measured = [
            frames.log_curvature(
                functools.partial(arena.values, problem),
                frame._replace(start=arena.solutions[problem][1]),
                _CURVATURE_STEP,
            )
            for problem in solved[: min(affordable, _CURVATURE_PROBLEMS)]
        ]
        if logs := [each for each in measured if each is not None]:
            mean = np.mean(logs, axis=0)
            if not found:
                found.append(frames.rounded(frame, mean / 2, offsets))
            frame = frames.rounded(frame, mean, offsets)
            found[1:] = [frame]
    return found


def _solutions(arena: Arena, solved: list[int]) -> np.ndarray:
    return np.stack([arena.solutions[problem][1] for problem in solved])
