"""Timing that keeps compilation apart and gives every contender the same conditions."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float  # The fastest warm call.
    compile_seconds: float  # What the first call took beyond that.


def time_in_turn(calls: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, Timing]:
    """Alternates between the calls, so that a slow spell of the machine hits them all."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats + 1):
        for name, call in calls.items():
            start = time.perf_counter()
            jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - start)
    return {
        name: Timing(min(warm), max(0.0, first - min(warm)))
        for name, (first, *warm) in seconds.items()
    }
