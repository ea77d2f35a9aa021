"""Engineering designs with known optima. Limits with units are divided out, as is usual.

The first three are stated as in Coello (2000), and the speed reducer is Golinski's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.minimize.constrained_problems import ConstrainedProblem
from zo_l2l_jax.core.outcome import Outcome

# The cost, and the constraints, which must be at most 0.
_Answer = tuple[float, list[float]]


class Design(NamedTuple):
    simulate: Callable[..., _Answer]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    optimum: float


def _welded_beam(weld: float, length: float, height: float, width: float) -> _Answer:
    """The cost of a bar that is welded to a wall and carries a load, in inches and pounds."""
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    radius = np.hypot(length, weld + height) / 2
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twisting = (
        load / (2**0.5 * weld * length),
        load * (span + length / 2) * radius / inertia,
    )
    shear = (direct**2 + direct * twisting * length / radius + twisting**2) ** 0.5
    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * width)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * (young / (4 * rigidity)) ** 0.5
    bar = 0.04811 * height * width * (span + length)
    limits = [shear / 13_600 - 1, bending / 30_000 - 1, deflection / 0.25 - 1, 1 - buckling / load]
    limits += [weld - width, 0.125 - weld, (0.10471 * weld**2 + bar) / 5 - 1]
    return 1.10471 * weld**2 * length + bar, limits


def _pressure_vessel(shell: float, head: float, radius: float, length: float) -> _Answer:
    """The cost of a round-ended cylinder of 750 cubic feet, with plates of any gauge."""
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]


def _tension_spring(wire: float, coil: float, turns: float) -> _Answer:
    """The weight of a spring, with limits on deflection, shear, surge frequency and diameter."""
    shear = (4 * coil**2 - wire * coil) / (12_566 * (coil - wire) * wire**3) + 1 / (5108 * wire**2)
    deflection, surge = coil**3 * turns / (71_785 * wire**4), 140.45 * wire / (coil**2 * turns)
    limits = [1 - deflection, shear - 1, 1 - surge, (wire + coil) / 1.5 - 1]
    return (turns + 2) * coil * wire**2, limits


def _speed_reducer(face: float, module: float, teeth: float, *shafts: float) -> _Answer:
    """The weight of a gearbox. `shafts` are the lengths of its two shafts, then their diameters."""
    lengths, diameters, pitch = np.array(shafts[:2]), np.array(shafts[2:]), module * teeth
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += np.sum(diameters**2 * (7.4777 * diameters + 0.7854 * lengths - 1.508 * face))
    stresses = np.sqrt((745 * lengths / pitch) ** 2 + [16.9e6, 157.5e6]) / diameters**3
    shares = [27 / (face * module * pitch), 397.5 / (face * pitch**2), pitch / 40]
    shares += [5 * module / face, face / (12 * module), *(stresses / [110, 85])]
    shares += [*(1.93 * lengths**3 / (pitch * diameters**4))]
    shares += [*((diameters * [1.5, 1.1] + 1.9) / lengths)]
    return weight, [share - 1 for share in shares]


DESIGNS = {
    "welded_beam": Design(_welded_beam, (0.1, 0.1, 0.1, 0.1), (2, 10, 10, 2), 1.724852),
    "pressure_vessel": Design(
        _pressure_vessel, (0.0625, 0.0625, 10, 10), (6.1875, 6.1875, 200, 200), 5885.333
    ),
    "tension_spring": Design(_tension_spring, (0.05, 0.25, 2), (2, 1.3, 15), 0.01266523),
    "speed_reducer": Design(
        _speed_reducer,
        (2.6, 0.7, 17, 7.3, 7.3, 2.9, 5),
        (3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5),
        2994.471,
    ),
}
NAMES = {
    "development": ("speed_reducer",),
    "test": ("welded_beam", "pressure_vessel", "tension_spring"),
}


def load(name: str, seed: int) -> ConstrainedProblem:
    """The seed draws a start anywhere in the box, feasible or not."""
    design = DESIGNS[name]

    def fun(x: np.ndarray) -> Outcome:
        cost, limits = design.simulate(*np.asarray(x, float))
        return Outcome(float(cost), np.array(limits), np.zeros(0))

    lower, upper = np.array([design.lower, design.upper], float)
    x0 = np.asarray(np.random.default_rng(seed).uniform(lower, upper))
    return ConstrainedProblem(fun, x0, lower, upper, np.zeros(len(fun(x0).constraints), bool))
