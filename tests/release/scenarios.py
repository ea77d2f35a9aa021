"""Small seeded uses of the public interface, run once by the release and again by the tests."""

import functools
import struct
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import zo_l2l_jax as zo
from zo_l2l_jax.data import load_dataset

RECORDED = Path(__file__).parent / "recorded"
WEIGHTS = RECORDED / "files" / "weights"
SHAPE = (5, 5, 3)
_RANDOM = np.random.default_rng(0)
_KERNEL = _RANDOM.standard_normal((75, 3)).astype(np.float32)
PIXELS = _RANDOM.integers(80, 176, (10, *SHAPE), dtype=np.uint8)
IMAGES = PIXELS[:2] / np.float32(255)
_MU = 0.05  # Wide queries, so that finite differences do not magnify rounding.

_OPTIMIZERS = {
    "zo_sgd": lambda: zo.zo_sgd(0.01, mu=_MU),
    "zo_signsgd": lambda: zo.zo_signsgd(0.01, mu=_MU),
    "zo_adam": lambda: zo.zo_adam(0.01, mu=_MU),
    "zo_szvr_g": lambda: zo.zo_szvr_g(0.01, epoch_length=2, snapshot_queries=20, mu=_MU),
    "guided_es": lambda: zo.zeroth_order(optax.sgd(0.01, momentum=0.5), zo.guided_es(), mu=_MU),
    "zo_lstm": lambda: zo.pretrained(WEIGHTS / "mnist.safetensors", mu=_MU),
    "general": lambda: zo.pretrained(WEIGHTS / "general.safetensors"),
    "attack": lambda: zo.pretrained(WEIGHTS / "attack.safetensors"),
    "attack_l2": lambda: zo.pretrained(WEIGHTS / "attack.safetensors", norm="l2", levels=256),
}
OPTIMIZERS = list(_OPTIMIZERS)
# (optimizer, compiled). Ask and tell cover every optimizer; these cover each driver's loops.
MINIMIZATIONS = [(n, c) for n in ("zo_szvr_g", "zo_lstm", "general") for c in (False, True)]
ATTACKS = [(n, c) for n in ("zo_adam", "attack") for c in (False, True)] + [("attack_l2", False)]


@functools.cache
def optimizer(name):
    return _OPTIMIZERS[name]()


@functools.cache
def _jitted(name):
    return jax.jit(optimizer(name).ask), jax.jit(optimizer(name).tell)


def logits(images):
    return (images.reshape(len(images), -1) - 0.5) @ _KERNEL


def bowl(x):
    return ((x - 0.7) ** 2 * np.arange(1, 7, dtype=np.float32)).sum(-1)


def _values(name, points):
    if not name.startswith("attack"):
        return bowl(np.asarray(points))
    scores, label = logits(np.asarray(points)), logits(IMAGES)[0].argmax()
    return scores[:, label] - np.delete(scores, label, axis=1).max(axis=1)


def first_state(name):
    x0 = IMAGES[0] if name.startswith("attack") else np.linspace(-1, 1, 6, dtype=np.float32)
    return jax.jit(optimizer(name).init)(jax.random.key(0), jnp.asarray(x0))


def take_steps(name, state, count=3):
    """The points of the last `ask`, and the state after the last `tell`."""
    ask, tell = _jitted(name)
    for _ in range(count):
        points, state = ask(state)
        state = tell(state, _values(name, points))
    return np.asarray(points), state


def minimize(name, compiled):
    options = {"optimizer": optimizer(name), "max_evals": 105, "seed": 1, "compiled": compiled}
    result = zo.minimize(bowl, np.linspace(-1, 1, 6, dtype=np.float32), **options)
    return {"x": result.x, "fun": result.fun, "nfev": result.nfev, "nit": result.nit}


def attack(name, compiled):
    norm = "l2" if name.endswith("l2") else "l1"
    options = {"optimizer": optimizer(name), "max_queries": 150, "seed": 1, "compiled": compiled}
    result = zo.attack(logits, IMAGES, norm=norm, **options)
    fields = ("images", "success", "distortion", "queries", "predictions")
    return {field: getattr(result, field) for field in fields}


def write_digits(folder):
    """A stand-in for MNIST: the embedded digits, shifted so that training does not skip them."""
    images, labels, _ = load_dataset("mnist", "test", source="embedded")
    folder.mkdir()
    for prefix in ("train", "t10k"):
        for name, array in (
            ("images-idx3", np.roll(images[..., 0], 1, 1)),
            ("labels-idx1", labels),
        ):
            header = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
            (folder / f"{prefix}-{name}-ubyte").write_bytes(header + np.uint8(array).tobytes())


def _command(program, config, fields):
    overrides = [f"--config.{field}" for field in fields.split()]
    return [f"experiments.{program}", f"--config={config}", *overrides]


_BINARY = (
    "binary.dimension=4 binary.num_examples=50 mu=0.05 weights.zo_lstm=weights/mnist.safetensors"
)
# Each runs in a copy of recorded/files, and is stored there in a folder of its name.
RUNS = {
    "train_victim": [
        *_command(
            "train_victim",
            "victims:mnist",
            "data.dir=digits model.batch_norm=true num_epochs=1 batch_size=32 learning_rate=0.03",
        ),
        "--config.model.architecture=pool conv2x3 pool",
    ],
    "train": _command(
        "train",
        "binary",
        f"{_BINARY} num_steps=4 train.unroll=2 train.num_problems=2 validation.num_problems=1 "
        "train.update_rnn.num_episodes=3 train.query_rnn.num_episodes=0",
    ),
    "train_general": _command(
        "train_general",
        "general",
        "num_rounds=2 dimensions=3 min_budget=100 max_budget=100 num_pairs=2 validation_rounds=1",
    ),
    "attack": _command(
        "attack",
        "mnist",
        "victim=train_victim/victim.safetensors num_images=2 num_trials=1 num_steps=4 mu=0.05 "
        "optimizers=zo_lstm,attacker weights.zo_lstm=weights/mnist.safetensors "
        "weights.attacker=weights/attack.safetensors",
    ),
    "figure": _command(
        "figure",
        "binary",
        f"{_BINARY} num_steps=4 num_datasets=2 num_trials=1 tuned.zo_sgd.delta=3 "
        "tuned.zo_szvr_g.delta=3 tuned.zo_lstm_no_update.delta=3 "
        "optimizers=zo_sgd,zo_adam,zo_szvr_g,zo_lstm_no_update,zo_lstm_guided_es",
    ),
    "attack_model": [
        "experiments.cli",
        "attack",
        "--model=net.onnx",
        "--images=images",
        "--max_queries=150",
    ],
}
