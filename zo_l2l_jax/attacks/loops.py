"""The two ways to run searches: a Python loop around the model, or one compiled program.

Both map a list of problems to a list of `(findings, trail)`, where the trail holds each query's
distortion if it was adversarial, else infinity, in one row for each step.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.attacks.domain import Domain
from zo_l2l_jax.attacks.search import Findings, Problem, Search, SearchState
from zo_l2l_jax.core.parallel import map_over_devices
from zo_l2l_jax.models.model import Model

Loop = Callable[[list[Problem]], list[tuple[Findings, np.ndarray]]]

# Compiled once for each optimizer and form of image, however many attacks follow.
_start, _ask, _tell = jax.jit(Search.start), jax.jit(Search.ask), jax.jit(Search.tell)


def first_points(search: Search, domain: Domain, problem: Problem) -> np.ndarray:
    """The unit images that a search would ask for first."""
    batch, _ = _ask(search, domain, problem, _start(search, domain, problem))
    return np.asarray(batch.points)


def host_loop(search: Search, model: Model, domain: Domain) -> Loop:
    """Calls the model with NumPy arrays; only the optimizer's step is compiled."""

    def run(problem: Problem) -> tuple[Findings, np.ndarray]:
        fixed = jax.device_put((search, domain, problem))
        state, trail = _start(*fixed), []
        while search.is_running(problem, findings := jax.tree.map(np.asarray, state.findings)):
            batch, state = _ask(*fixed, state)
            scores = model(domain.from_unit(np.asarray(batch.queries), problem.image))
            state, distortions = _tell(*fixed, state, batch, scores)
            trail.append(np.array(distortions))
        return findings, np.reshape(trail, (-1, search.optimizer.num_points))

    return lambda problems: [run(problem) for problem in problems]


def compiled_loop(
    search: Search, model: Model, domain: Domain, max_steps: int, block_size: int, chunk_size: int
) -> Loop:
    """Spreads up to `block_size` problems over the devices."""
    program = jax.jit(functools.partial(search_all, model, max_steps, chunk_size))

    def run(problems: list[Problem]) -> list[tuple[Findings, np.ndarray]]:
        # Problems of no steps fill the block, which saves compiling for a second shape.
        idle = [problems[0]._replace(num_steps=np.int32(0))] * (block_size - len(problems))
        block = jax.tree.map(lambda *leaves: np.stack(leaves), *problems, *idle)
        found, trails = jax.device_get(program((search, model.weights, domain), block))
        return [
            (Findings(*(leaf[i] for leaf in found)), trails[i, : found.steps[i]])
            for i in range(len(problems))
        ]

    return run


def search_all(
    model: Model, max_steps: int, chunk_size: int, shared: Any, problems: Problem
) -> tuple[Findings, jax.Array]:
    """The compiled program; `shared` is the search, the model's weights and the domain."""

    def search_one(shared: Any, problem: Problem) -> tuple[Findings, jax.Array]:
        search, weights, domain = shared

        def step(carry: tuple[SearchState, jax.Array]) -> tuple[SearchState, jax.Array]:
            state, trail = carry
            batch, state = search.ask(domain, problem, state)
            scores = model.trace(weights, domain.from_unit(batch.queries, problem.image))
            advanced, distortions = search.tell(domain, problem, state, batch, scores)
            return advanced, trail.at[state.findings.steps].set(distortions)

        trail = jnp.full((max_steps, search.optimizer.num_points), jnp.inf, jnp.float32)
        state, trail = jax.lax.while_loop(
            lambda carry: search.is_running(problem, carry[0].findings),
            step,
            (search.start(domain, problem), trail),
        )
        return state.findings, trail

    with jax.default_matmul_precision("highest"):
        return map_over_devices(search_one, shared, problems, chunk_size=chunk_size)
