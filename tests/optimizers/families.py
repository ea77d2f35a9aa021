"""Every family of optimizers, with a problem that it can be put to work on."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import zo_l2l_jax as zo
from zo_l2l_jax.meta.specializing.emulation import fit_emulator
from zo_l2l_jax.pretrained.loader import build_optimizer, optimizer_weights

SIZE = 3  # The variables of every minimizer's problem.


class Family(NamedTuple):
    make: Callable  # From options.
    shape: tuple  # Of x0.
    feedback: Callable  # From the offsets of the points from the answer.


def squares(offsets):
    return jnp.sum(offsets**2, axis=1)


def in_a_ball(offsets):
    return zo.Outcome(offsets.sum(axis=1), squares(offsets) - 1)


def margins(offsets):
    axes = tuple(range(1, offsets.ndim))
    return jnp.stack([offsets.mean(axis=axes), offsets.max(axis=axes)], axis=1)


def labels(offsets):
    return margins(offsets)[:, 0] < 0


def specialized(base, parts=None, **options):
    """An optimizer as `meta_train` stores it, with a frame that changes nothing."""
    frame = {
        "start": np.zeros(SIZE, np.float32),
        "scales": np.ones(SIZE, np.float32),
        "directions": np.zeros((SIZE, 0), np.float32),
        "stretches": np.zeros(0, np.float32),
    }
    params = {"network": optimizer_weights(base).params, "frame": frame, **(parts or {})}
    return build_optimizer("specialized", params, {"base": base, "max_evals": 1000, **options})


def learned_fitter(**options):
    """With an emulator of residuals that are the offsets from the answer."""
    points = np.random.default_rng(0).normal(size=(8, 3, SIZE))
    emulator = fit_emulator(-points[:, 0], points, points - points[:, :1])
    parts = {"emulator": emulator._asdict()}
    return specialized("quadratic", parts, num_residuals=SIZE, **options)


def _minimizer(factory, *arguments, feedback=squares, **options):
    return Family(functools.partial(factory, *arguments, **options), (SIZE,), feedback)


def _attacker(name, shape, feedback, **options):
    return Family(functools.partial(zo.pretrained, name, **options), shape, feedback)


MINIMIZERS = {
    "zo_adam": _minimizer(zo.zo_adam, 0.05, mu=1e-3),
    "zo_szvr_g": _minimizer(zo.zo_szvr_g, 0.05, mu=1e-3),
    "zo_lstm": _minimizer(zo.pretrained, "mnist", mu=1e-3),
    "general": _minimizer(zo.pretrained, "general"),
    "quadratic": _minimizer(zo.pretrained, "quadratic"),
    "least_squares": _minimizer(
        zo.pretrained, "quadratic", num_residuals=SIZE, feedback=jnp.asarray
    ),
    "constrained": _minimizer(zo.pretrained, "quadratic", num_constraints=1, feedback=in_a_ball),
    "specialized": _minimizer(specialized, "quadratic"),
    "learned_fitter": _minimizer(learned_fitter, feedback=jnp.asarray),
}
ATTACKERS = {
    "min_distortion": _attacker("min_distortion", (8, 8, 3), margins, norm="l2"),
    "fixed_radius": _attacker("fixed_radius", (8, 8, 3), margins, norm="linf", epsilon=0.1),
    "portfolio": _attacker("portfolio", (8, 8, 3), margins, norm="l2", epsilon=0.5),
    "boundary_walk": _attacker("boundary_walk", (16, 16, 3), labels),
    "tabular": _attacker("tabular", (6,), labels),
}
FAMILIES = MINIMIZERS | ATTACKERS


def run(optimizer, feedback, x0, answer, steps=2):
    """A user's own loop. Returns the last state, and the points of every step."""

    def step(state, _):
        points, state = optimizer.ask(state)
        joined = jnp.concatenate([leaf.astype(float) for leaf in jax.tree.leaves(points)], axis=1)
        return optimizer.tell(state, feedback(joined - answer[None])), points

    return jax.lax.scan(step, optimizer.init(jax.random.key(0), x0), length=steps)
