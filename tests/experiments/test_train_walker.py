import numpy as np

import zo_l2l_jax as zo
from experiments import train_walker
from experiments.runtime.config import load_config
from zo_l2l_jax.runtime.program import run_in
from zo_l2l_jax.runtime.workdir import Workdir


def test_a_short_run_learns_what_a_model_reads_and_writes_weights(tmp_path, monkeypatch):
    """The boundaries are rough and lie in the middle, which no hand-set rule knows."""
    random = np.random.default_rng(0)
    pictures = np.float32(random.uniform(0.4, 0.6, (20, 16, 16, 1)))
    normals = np.pad(random.normal(size=(20, 6, 6, 1)), [(0, 0), (5, 5), (5, 5), (0, 0)])
    normals = np.float32(normals / np.sqrt(np.sum(normals**2, axis=(1, 2, 3), keepdims=True)))
    examples = {"mnist": (pictures[1:], normals[1:])}
    monkeypatch.setattr(train_walker, "_load_examples", lambda _: (examples, {}))
    fields = {"num_rounds": "1", "sketch.num_rounds": "1", "batch_size": "4", "num_probes": "100"}
    config = load_config("walker", fields)
    run_in(Workdir(tmp_path, "train_walker", config), train_walker.main, config)

    def predict(batch):
        return np.sum((batch - pictures[0]) * normals[0], axis=(1, 2, 3)) > 0.1

    def least(optimizer):
        images = pictures[[0] * 4]
        return zo.attack(predict, images, max_queries=150, optimizer=optimizer).distortion.mean()

    path = tmp_path / "walker.safetensors"
    assert least(zo.pretrained(path)) < 0.85 * least(zo.pretrained(path, learned=False))
