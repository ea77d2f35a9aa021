"""Small seeded uses of the public interface, run once by a release and again by the tests."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import zo_l2l_jax as zo

from .releases import FIRST, SECOND

SHAPE = (5, 5, 3)
_RANDOM = np.random.default_rng(0)
_KERNEL = _RANDOM.standard_normal((75, 3)).astype(np.float32)
PIXELS = _RANDOM.integers(80, 176, (10, *SHAPE), dtype=np.uint8)
IMAGES = PIXELS[:2] / np.float32(255)
# Large enough for the networks of the walker.
_PICTURE = _RANDOM.integers(80, 176, (16, 16, 3)) / np.float32(255)
_PATTERN = _RANDOM.standard_normal(_PICTURE.size).astype(np.float32)
START = np.linspace(-1, 1, 6, dtype=np.float32)
MINIMUM = 0.7
_MU = 0.05  # Wide queries, so that finite differences do not magnify rounding.

_LSTM_OPTIONS = {
    "num_queries": 5,
    "mu": 0.1,
    "query_probability": 1,
    "input_scale": 2,
    "update_scale": 2,
}
# The documented names of `pretrained`, each with all of its options.
OPTIONS = {
    **dict.fromkeys(["mnist", "cifar10", "cifar10_finetuned"], _LSTM_OPTIONS),
    **dict.fromkeys(["binary", "binary_evolved", "binary_finetuned"], _LSTM_OPTIONS),
    "general": {"max_evals": 500, "step_size": 0.5},
    "quadratic": {
        "bounds": (-1, 1),
        "step_size": 0.5,
        "tol": 1e-3,
        "num_points": 2,
        "restarts": False,
    },
    "attack": {"norm": "l2", "levels": 256},
    "painter": {"norm": "linf", "epsilon": 0.1, "levels": 256},
    "walker": {"learned": False},
}


def bowl(x):
    return ((x - MINIMUM) ** 2 * np.arange(1, 7, dtype=np.float32)).sum(-1)


def valley(x, centre=MINIMUM):
    """No quadratic fits it, so a search takes many steps."""
    return (np.log(np.cosh(np.float64(x) - centre)) * np.arange(1, 7)).sum(-1)


def logits(images):
    return (images.reshape(len(images), -1) - 0.5) @ _KERNEL


def _margins(images):
    scores, label = logits(images), logits(IMAGES)[0].argmax()
    return scores[:, label] - np.delete(scores, label, axis=1).max(axis=1)


def _is_fooled(rows):
    return (rows - _PICTURE.ravel()) @ _PATTERN > 0.2


def _stored(release, name, **options):
    return lambda: zo.pretrained(release.files / "weights" / f"{name}.safetensors", **options)


def as_rows(points):
    """A pytree of points as a matrix."""
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(points)])


_ON_VECTOR = START, bowl
_ON_TREE = {"bias": START[:2], "kernel": START[2:].reshape(2, 2)}, bowl
_IN_VALLEY = START, valley
_ON_IMAGE = IMAGES[0], _margins
_WITH_RIVALS = IMAGES[0], lambda images: _margins(images)[:, None]
_DECAYING_ADAM = optax.chain(optax.clip_by_global_norm(5.0), optax.adamw(0.01, weight_decay=0.5))
# Each optimizer's maker, its start, and what it is told of a matrix of points.
_SEARCHES = {
    "zo_sgd": (lambda: zo.zo_sgd(0.01, mu=_MU), *_ON_VECTOR),
    "zo_signsgd": (lambda: zo.zo_signsgd(0.01, mu=_MU), *_ON_VECTOR),
    "zo_adam": (lambda: zo.zo_adam(0.01, mu=_MU), *_ON_VECTOR),
    "zo_szvr_g": (
        lambda: zo.zo_szvr_g(0.01, epoch_length=2, snapshot_queries=20, mu=_MU),
        *_ON_VECTOR,
    ),
    "guided_es": (
        lambda: zo.zeroth_order(optax.sgd(0.01, momentum=0.5), zo.guided_es(), mu=_MU),
        *_ON_VECTOR,
    ),
    "zo_lstm": (_stored(FIRST, "mnist", mu=_MU), *_ON_VECTOR),
    "general": (_stored(FIRST, "general"), *_ON_VECTOR),
    "attack": (_stored(FIRST, "attack"), *_ON_IMAGE),
    "attack_l2": (_stored(FIRST, "attack", norm="l2", levels=256), *_ON_IMAGE),
    "adamw_on_tree": (lambda: zo.zeroth_order(_DECAYING_ADAM, mu=_MU), *_ON_TREE),
    "zo_lstm_on_tree": (_stored(FIRST, "mnist", mu=_MU), *_ON_TREE),
    "painter_linf": (_stored(SECOND, "painter", norm="linf", epsilon=0.02), *_WITH_RIVALS),
    "painter_l1": (_stored(SECOND, "painter", norm="l1", epsilon=0.5), *_WITH_RIVALS),
    "walker": (_stored(SECOND, "walker"), _PICTURE, _is_fooled),
    "quadratic": (_stored(SECOND, "quadratic"), np.float64(START), valley),
    "specialized": (_stored(SECOND, "specialized"), *_IN_VALLEY),
    "scouting": (_stored(SECOND, "scouting"), *_IN_VALLEY),
    "scouting_general": (_stored(SECOND, "scouting_general"), *_IN_VALLEY),
}
# The quadratic search has been corrected since its release, so its points are not pinned.
CORRECTED = ("quadratic", "specialized", "scouting")
# These amplify one rounding until it decides a move, so their long pins hold for one JAX alone.
CHAOTIC, FEW_STEPS = ("painter_l1",), 4


@functools.cache
def optimizer(name):
    return _SEARCHES[name][0]()


@functools.cache
def _functions(name):
    """Jitted, unless the points are float64, which only a call from Python keeps."""
    functions = optimizer(name).init, optimizer(name).ask, optimizer(name).tell
    return functions if name == "quadratic" else tuple(map(jax.jit, functions))


def first_state(name):
    return _functions(name)[0](jax.random.key(0), _SEARCHES[name][1])


def ask(name, state):
    points, state = _functions(name)[1](state)
    return as_rows(points), state


def tell(name, state, points):
    return _functions(name)[2](state, _SEARCHES[name][2](points))


def take_steps(name, state, count=None):
    """The points of the last `ask`, and the state after the last `tell`."""
    for _ in range(count or (3 if optimizer(name).num_points > 1 else 20)):
        points, state = ask(name, state)
        state = tell(name, state, points)
    return points, state


def minimize(name, compiled):
    options = {"optimizer": optimizer(name), "max_evals": 105, "seed": 1, "compiled": compiled}
    result = zo.minimize(bowl, START, **options)
    return {"x": result.x, "fun": result.fun, "nfev": result.nfev, "nit": result.nit}


def table():
    """More rows than the command attacks at a time."""
    import pandas as pd

    random = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "age": random.integers(20, 70, 66),
            "income": random.normal(0, 50, 66).round(2).astype(np.float32),
            "job": random.choice(["cook", "baker"], 66),
        }
    )


def classify_rows(rows):
    return np.int64(rows["income"] + 30 * (rows["job"] == "cook") > rows["age"] - 30)


def _attack(name, **options):
    if name == "table":
        return zo.attack(classify_rows, table()[:4], max_queries=40, **options)
    if name == "walker":
        return zo.attack(logits, IMAGES, optimizer=optimizer(name), max_queries=40, **options)
    if name in ("painter", "surrogate"):
        guide = (lambda images: jnp.tanh(logits(images))) if name == "surrogate" else None
        options |= {"optimizer": _stored(SECOND, "painter")(), "surrogate": guide}
        return zo.attack(logits, IMAGES, norm="l2", epsilon=0.2, max_queries=40, **options)
    norm = "l2" if name.endswith("l2") else "l1"
    return zo.attack(
        logits, IMAGES, optimizer=optimizer(name), norm=norm, max_queries=150, **options
    )


def attack(name, compiled):
    result = _attack(name, seed=1, compiled=compiled)
    fields = ("success", "distortion", "queries", "predictions")
    images = result.images[["age", "income"]] if name == "table" else result.images
    return {"images": np.asarray(images), **{field: getattr(result, field) for field in fields}}
