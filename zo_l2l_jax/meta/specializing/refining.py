"""Training the network, the start and the directions together, by evolution strategies."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.meta.evolution import ascent
from zo_l2l_jax.meta.specializing.arena import WORTH, Arena, Candidate

_PAIRS, _PROBLEMS = 2, 4  # Mirrored perturbations on each problem, and problems in a round.
RUNS_A_ROUND = 2 * _PAIRS * _PROBLEMS
# The sizes of the perturbations. A bias acts on every step alike, so it is the quickest to learn.
_BIAS, _KERNEL, _SIZE, _STRETCH, _SHIFT = 0.25, 0.05, 0.3, 0.1, 0.03
_DRIFT = 1.5  # How far chance alone moves a weight over the whole training, in perturbations.


def refine(
    arena: Arena, first: Candidate, problems: list[int], num_rounds: int, rng: np.random.Generator
) -> Iterator[Candidate]:
    """Yields the candidate after each round."""
    leaves, structure = jax.tree.flatten(first.network)
    frame = first.frame
    sizes = [leaf.size for leaf in leaves] + [1, len(frame.stretches), len(frame.start)]

    def moved(change: np.ndarray) -> Candidate:
        *parts, size, stretch, shift = np.split(change, np.cumsum(sizes)[:-1])
        network = jax.tree.unflatten(structure, map(_perturbed, leaves, parts))
        changed = frame._replace(
            start=arena.clip(frame.start + frame.offsets(_SHIFT * shift)),
            scales=frame.scales * np.exp(_SIZE * size),
            stretches=frame.stretches * np.exp(_STRETCH * stretch),
        )
        return first._replace(network=network, frame=changed)

    change = np.zeros(sum(sizes))
    rate = min(_DRIFT * np.sqrt(3 * _PAIRS * _PROBLEMS / max(num_rounds, 1)), 1)
    for index in range(num_rounds):
        chosen = rng.choice(problems, _PROBLEMS, replace=len(problems) < _PROBLEMS).tolist()
        noise = rng.normal(size=(_PROBLEMS, _PAIRS, len(change)))
        noise = np.concatenate([noise, -noise], axis=1)
        runs = [
            (moved(change + row), problem)
            for problem, rows in zip(chosen, noise, strict=True)
            for row in rows
        ]
        values = arena.run(runs, draw=2**20 + index).reshape(_PROBLEMS, 2 * _PAIRS, -1)
        regrets = arena.regrets(values, chosen) @ WORTH
        change -= rate * (1 - index / num_rounds) * np.mean(list(map(ascent, noise, regrets)), 0)
        yield moved(change)


def _perturbed(weights: Any, change: np.ndarray) -> np.ndarray:
    sigma = _BIAS if weights.ndim == 1 else _KERNEL
    return (weights + sigma * change.reshape(weights.shape)).astype(weights.dtype)
