"""The general optimizer's own time and memory, as the number of variables grows.

python -m benchmarks.scaling
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import app

import zo_l2l_jax as zo
from benchmarks.speed.timing import time_in_turn

_DIMENSIONS = (1_000, 10_000, 100_000, 1_000_000)
_HOST_DIMENSION = 1_000
_HOST_EVALS = 4_200


def step_cost(dimension: int) -> tuple[float, int]:
    """The seconds and bytes of one compiled `tell` and `ask`, with the points in memory."""
    optimizer = zo.pretrained("general")
    state = optimizer.init(jax.random.key(0), jnp.zeros(dimension))
    values = jax.random.normal(jax.random.key(1), (optimizer.num_points,))
    step = jax.jit(lambda *arguments: optimizer.ask(optimizer.tell(*arguments)))
    compiled = step.lower(state, values).compile()
    memory: Any = compiled.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    repeats = max(10, 1_000_000 // dimension)
    return time_in_turn({"step": lambda: compiled(state, values)}, repeats)["step"].seconds, size


def host_costs() -> dict[str, float]:
    """Seconds per evaluation of whole runs on a Python function, less the function's own."""
    import cma

    start = np.zeros(_HOST_DIMENSION)

    def fun(x: np.ndarray) -> float:
        return float(x @ x - x.sum())

    def run_cma() -> None:
        options = {"CMA_diagonal": True, "seed": 1, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(start, 1.0, options)
        while strategy.countevals < _HOST_EVALS:
            points = strategy.ask()
            strategy.tell(points, [fun(point) for point in points])

    def run_ours() -> None:
        zo.minimize(fun, start, max_evals=_HOST_EVALS)

    def run_nothing() -> None:
        for _ in range(_HOST_EVALS):
            fun(start)

    timings = time_in_turn({"ours": run_ours, "cma": run_cma, "fun": run_nothing}, repeats=7)
    seconds = {
        "zo.minimize, first call (compiles)": sum(timings["ours"]),
        "zo.minimize": timings["ours"].seconds,
        "pycma, diagonal": timings["cma"].seconds,
    }
    return {name: (total - timings["fun"].seconds) / _HOST_EVALS for name, total in seconds.items()}


def main(_: list[str]) -> None:
    host = host_costs()  # First, so that nothing is compiled yet.
    print("| d | ms a step | ns a variable | MB a step | bytes a variable |\n" + "| --- " * 5 + "|")
    for d in _DIMENSIONS:
        seconds, size = step_cost(d)
        cells = [f"{d:,}", f"{seconds * 1e3:.2f}", f"{seconds / d * 1e9:.0f}", f"{size / 1e6:.1f}"]
        print("| " + " | ".join(cells) + f" | {size / d:.0f} |")
    print(f"\n| Host loop, d = {_HOST_DIMENSION:,} | µs an evaluation |\n| --- | --- |")
    for name, seconds in host.items():
        print(f"| {name} | {seconds * 1e6:.0f} |")


if __name__ == "__main__":
    app.run(main)
