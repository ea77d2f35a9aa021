import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from experiments import train_attacker
from experiments.runtime.config import load_config
from zo_l2l_jax.data import Dataset
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.runtime.program import run_in
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.victims.classifier import Classifier
from zo_l2l_jax.victims.storage import save_victim

_SHAPE = (32, 32, 1)


def test_a_short_run_beats_the_hand_set_design_and_writes_weights(tmp_path, monkeypatch):
    """The victim reads only two rows, which training can discover and no hand-set rule knows."""
    images = np.random.default_rng(0).integers(60, 120, (200, *_SHAPE), np.uint8)
    images[:, :2] += 100
    monkeypatch.setattr(train_attacker, "load_dataset", lambda *_, **__: Dataset(images, None, ""))
    model = Classifier("", mean=0.0, std=1.0)
    variables = jax.tree.map(np.array, model.init(jax.random.key(0), images[:1] / 255))
    kernel, bias = (variables["params"]["output"][name] for name in ("kernel", "bias"))
    kernel[64:] = kernel[:, 0] = 0
    kernel[:64] -= kernel[:64].mean(axis=0)
    bias[0] = 0.2  # A margin that takes many steps to cross.
    (tmp_path / "rows").mkdir()
    save_victim(tmp_path / "rows" / "victim.safetensors", model, variables, _SHAPE)

    overrides = {"victims_dir": str(tmp_path), "num_rounds": "2", "validation_steps": "12"}
    overrides |= {
        "width": "8",
        "updates_per_round": "30",
        "learning_rate": "0.02",
        "l1_share": "0.75",
    }
    part = {"victims": "rows", "validation_victim": "rows", "batch_size": "2", "durations": "1"}
    for name in ("mnist", "cifar10"):
        overrides |= {f"{name}.{field}": value for field, value in part.items()}
        overrides[f"{name}.num_validation_images"] = "30"
    config = load_config("attacker", overrides)
    run_in(Workdir(tmp_path, "train_attacker", config), train_attacker.main, config)

    results = json.loads((tmp_path / "results.json").read_text())
    assert results["history"][-1]["validation/score"] < 0.95 * results["untrained"]["score"]
    assert np.any(optimizer_weights(tmp_path / "attack.safetensors").params["query"]["maps"])


def test_a_missing_victim_names_the_command_that_trains_it(tmp_path):
    config = load_config("attacker", {"victims_dir": str(tmp_path)})
    with pytest.raises(zo.InputError, match="--config=attacker_victims:mnist_a"):
        train_attacker.main(config, Workdir(tmp_path, "train_attacker", config))


def test_each_update_ends_before_the_next_is_queued(tmp_path, monkeypatch):
    """XLA's CPU runtime deadlocks when dozens of calls with collectives wait in its queue."""
    losses, num_waiting, precisions = [], [], set()

    @jax.jit
    def slow_gradient(params, episode):
        square = jnp.full((300, 300), jax.tree.leaves(params)[0].sum())
        loss = jax.lax.fori_loop(0, 20, lambda _, x: jnp.tanh(x @ x), square).mean()
        return jax.tree.map(lambda leaf: leaf * loss, params), episode, loss

    def meta_gradient(params, arena, curriculum, episode, key):
        num_waiting.append(sum(not loss.is_ready() for loss in losses))
        precisions.add(jax.config.jax_default_matmul_precision)
        *results, loss = slow_gradient(params, episode)
        losses.append(loss)
        return *results, loss

    monkeypatch.setattr(train_attacker, "_meta_gradient", meta_gradient)
    monkeypatch.setattr(train_attacker, "_load_task", lambda *_: train_attacker._Task(0, 0, 0))
    monkeypatch.setattr(train_attacker, "_validate", lambda *_: {"score": 0.0})
    monkeypatch.setattr(train_attacker.meta, "draw_episode", lambda *_: jnp.zeros(()))
    config = load_config("attacker", {"num_rounds": "1", "updates_per_round": "8", "width": "2"})
    train_attacker.main(config, Workdir(tmp_path, "train_attacker", config))
    assert len(losses) == 16
    assert max(num_waiting) <= 1  # The other data set's share of the same update.
    assert precisions == {"highest"}
