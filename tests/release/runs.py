"""Small runs of the commands, made once by a release and resumed or repeated by the tests."""

import struct

import numpy as np

from zo_l2l_jax.data import load_dataset


def first_digits():
    return load_dataset("mnist", "test", source="embedded").images[:3] / np.float32(255)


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


def _own_model(flags):
    return ["experiments.cli", "attack", *flags.split()]


_BINARY = (
    "binary.dimension=4 binary.num_examples=50 mu=0.05 weights.zo_lstm=weights/mnist.safetensors"
)
# Each runs in a copy of its release's files, and is stored there in a folder of its name.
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
    "attack_model": _own_model("--model=net.onnx --images=images --max_queries=150"),
    "attack_within_radius": _own_model(
        "--model=net.onnx --images=images --max_queries=40 --norm=linf --epsilon=4/255 "
        "--optimizer=weights/painter.safetensors"
    ),
    "attack_table": _own_model("--model=tree.onnx --table=rows.csv --fixed=age --max_queries=40"),
}
