import json

import numpy as np
import pytest
import safetensors.numpy

import zo_l2l_jax as zo
from zo_l2l_jax.pretrained import catalog
from zo_l2l_jax.pretrained.format import load_weights


def write_by_hand(path, version):
    """The documented layout, without the project's writer."""
    header = {"format_version": version, "kind": "zo_lstm", "settings": {"num_queries": 7}}
    shapes = {"update/w_ih": (8, 1), "update/w_hh": (8, 2), "update/w_out": (1, 2)}
    tensors = {name: np.ones(shape, np.float32) for name, shape in shapes.items()}
    safetensors.numpy.save_file(tensors, path, {"zo_l2l_jax": json.dumps(header)})
    return path


def test_version_1_opens(tmp_path):
    path = write_by_hand(tmp_path / "w.safetensors", 1)
    assert load_weights(path).params["update"]["w_hh"].shape == (8, 2)
    assert zo.pretrained(path).num_points == 8


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    with pytest.raises(zo.InputError, match="Upgrade"):
        zo.pretrained(write_by_hand(tmp_path / "w.safetensors", 3))


@pytest.mark.parametrize("length", [0, 5, 100, -1])
def test_a_truncated_file_is_named(tmp_path, length):
    path = write_by_hand(tmp_path / "w.safetensors", 1)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(zo.InputError, match=r"w\.safetensors is truncated"):
        zo.pretrained(path)


def test_weights_of_the_wrong_shape_are_named():
    params = load_weights(catalog.OPTIMIZERS / "mnist.safetensors").params
    with pytest.raises(zo.InputError, match="w_ih"):
        zo.zo_lstm({"update": params["query"]})


def test_wrong_names_and_kinds_say_what_fits():
    with pytest.raises(zo.InputError, match="cifar10"):
        zo.pretrained("cifar")
    with pytest.raises(zo.InputError, match="holds victim weights"):
        zo.pretrained(catalog.VICTIMS / "mnist.safetensors")
