"""Designs the lightest heat sink that keeps a chip cool, with a whole number of fins.

python examples/heat_sink.py

One simulation gives the mass and the constraints together. The model is a textbook one: straight
fins of limited efficiency, in an air flow that narrow gaps choke.
"""

from typing import Any

import numpy as np

import zo_l2l_jax as zo

# Their conductivity in W / (m K), and their density in kg / m^3.
METALS = {"copper": (390, 8900), "aluminium": (200, 2700), "zinc": (115, 7100)}
WIDTH, LENGTH = 0.06, 0.06  # Of the base, in metres.
POWER, HIGHEST_RISE, LEAST_GAP = 60, 40, 0.002  # In watts, kelvins and metres.

DESIGN = {
    "fins": zo.Integer(3, 30),
    "height": zo.Real(0.01, 0.08),
    "metal": zo.Choice(list(METALS)),
    "thickness": zo.Real(0.0002, 0.002),
}


def simulate(design: dict[str, Any]) -> zo.Outcome:
    fins, height, metal, thickness = (design[name] for name in DESIGN)
    conductivity, density = METALS[metal]
    gap = (WIDTH - fins * thickness) / (fins - 1)
    transfer = 5 + 35 * np.tanh(gap / 0.004)  # W / (m^2 K)
    decay = height * np.sqrt(2 * transfer / (conductivity * thickness))
    rise = POWER / (transfer * 2 * fins * height * LENGTH * np.tanh(decay) / decay)
    grams = 1000 * density * fins * thickness * height * LENGTH
    # Each constraint is a share of its limit, so that one tolerance suits both.
    return zo.Outcome(grams, constraints=[rise / HIGHEST_RISE - 1, 1 - gap / LEAST_GAP])


def main() -> zo.MinimizeResult:
    result = zo.minimize(simulate, DESIGN, max_evals=200)
    best = result.x
    print(result.message)
    print(
        f"{best['fins']} {best['metal']} fins, {1000 * best['height']:.1f} mm high and "
        f"{1000 * best['thickness']:.2f} mm thick, weigh {result.fun:.1f} g."
    )
    return result


if __name__ == "__main__":
    main()
