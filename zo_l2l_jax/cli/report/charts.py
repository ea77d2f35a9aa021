"""Accuracy as a falling line, in coordinates from 0 to 100 with the origin at the top left."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.ticker import MaxNLocator

from zo_l2l_jax.cli.records import Record

_MOST_TICKS = 6  # So many radii can be written side by side on a phone.


class Chart(NamedTuple):
    """`ticks` are the places and the texts on the horizontal axis.

    `path`, `band` and `dots` are SVG's paths. Without a band, all below the path is shaded.
    """

    variable: str
    axis: str
    path: str
    ticks: list[tuple[float, str]]
    band: str = ""
    dots: str = ""


def against_queries(records: list[Record], max_queries: int) -> Chart:
    end = max(max_queries, 2)
    steps = (1, 3) if end <= 1000 else (1,)
    ticks = [step * 10**power for power in range(len(str(end))) for step in steps]
    ticks = [tick for tick in ticks if math.log(tick, end) < 0.9]

    def place(queries: float) -> float:
        return 100 * math.log(queries, end)

    return Chart(
        "queries",
        "Queries for each input (logarithmic)",
        _steps(records, lambda record: place(record.first_success)),
        [(place(tick), f"{tick:,}") for tick in (*ticks, end)],
    )


def against_distortion(records: list[Record], norm: str) -> Chart:
    greatest = max((record.distortion for record in records if record.history), default=0) or 1
    ticks = [
        float(tick) for tick in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(0, 1.02 * greatest)
    ]
    return Chart(
        "distortion",
        f"{norm} distortion allowed, with values in 0..1",
        _steps(records, lambda record: 100 * record.distortion / ticks[-1]),
        [(100 * tick / ticks[-1], f"{tick:g}") for tick in ticks],
    )


def against_radius(curve: list[dict[str, Any]], norm: str, size: Callable[[float], str]) -> Chart:
    """Spaces the radii evenly, since they mostly double. Undecided inputs count as fooled."""
    places = [100 * (i + 0.5) / len(curve) for i in range(len(curve))]

    def corners(name: str, end: int) -> list[str]:
        pairs = zip(places, curve, strict=True)
        return [f"{x:.2f} {100 * (1 - point[name][end]):.2f}" for x, point in pairs]

    line = corners("robust_accuracy_range", 0)
    band = corners("robust_accuracy_interval", 0) + corners("robust_accuracy_interval", 1)[::-1]
    ticks = [(x, size(point["epsilon"])) for x, point in zip(places, curve, strict=True)]
    return Chart(
        "radius",
        f"{norm} radius (not to scale), with the 95% interval",
        f"M{'L'.join(line)}",
        ticks[:: math.ceil(len(ticks) / _MOST_TICKS)],
        band=f"M{'L'.join(band)}Z",
        dots="".join(f"M{corner}h0" for corner in line),
    )


def _steps(records: list[Record], place: Callable[[Record], float]) -> str:
    """Starts from the clean accuracy, and falls by one input at each success."""
    wrong = sum(record.status == "misclassified" for record in records)
    places = sorted(place(record) for record in records if record.history)
    falls = (f"H{x:.2f}V{100 * (wrong + n) / len(records):.2f}" for n, x in enumerate(places, 1))
    return f"M0 {100 * wrong / len(records):.2f}{''.join(falls)}H100"
