"""The wall time of `zo.attack` beside Square Attack's, on a small PyTorch MNIST network.

`python -m benchmarks.attack_cost`, on an idle machine. Both are called as a user would call them,
with the module and one batch of tensors. With --photos_dir, it also gives our own time as a share
of ResNet-50's.
"""

import functools
import time

import torch
from absl import app, flags
from pyautoattack.square import SquareAttack

import zo_l2l_jax as zo
from benchmarks.attack.attack_problems import load_split
from benchmarks.attack.hub_victims import load_photos
from benchmarks.attack.torch_victim import TorchVictim
from benchmarks.speed.timing import time_in_turn
from zo_l2l_jax.models.hub import load_hub_model
from zo_l2l_jax.victims import load_victim

_NUM_IMAGES = flags.DEFINE_integer("num_images", 64, "The images of one call.", lower_bound=1)
_MAX_QUERIES = flags.DEFINE_integer("max_queries", 1000, "For each image.", lower_bound=1)
_DATA_DIR = flags.DEFINE_string("data_dir", None, "MNIST's folder; else a download.")
_PHOTOS_DIR = flags.DEFINE_string("photos_dir", None, "Holds images.csv and images/.")
_RADII = {"linf": 0.3, "l2": 2.0}
_NUM_PHOTOS, _PHOTO_QUERIES = 8, 100


def share_of_resnet(photos_dir: str) -> float:
    """The wall time of a warm call outside the network, over that inside it."""
    model = load_hub_model("hf:microsoft/resnet-50")
    pixels, labels = (each[:_NUM_PHOTOS] for each in load_photos(model, photos_dir, "validation"))
    attack = functools.partial(zo.attack, model, pixels, labels, norm="linf", epsilon=4 / 255)
    attack(max_queries=25)
    starts, ends = [], []
    model.network.register_forward_pre_hook(lambda *_: starts.append(time.perf_counter()))
    model.network.register_forward_hook(lambda *_: ends.append(time.perf_counter()))
    began = time.perf_counter()
    attack(max_queries=_PHOTO_QUERIES)
    return (time.perf_counter() - began) / (sum(ends) - sum(starts)) - 1


def main(_: list[str]) -> None:
    network = TorchVictim(load_victim("mnist_defended_validation"))
    pixels, digits = load_split("mnist", "validation", _DATA_DIR.value)
    images = torch.tensor(pixels[: _NUM_IMAGES.value]).permute(0, 3, 1, 2).contiguous() / 255
    labels, budget = torch.tensor(digits[: _NUM_IMAGES.value]).long(), _MAX_QUERIES.value
    print("norm | our seconds | Square Attack's | ratio | our seconds compiling")
    for norm, epsilon in _RADII.items():
        square = SquareAttack(network, norm.capitalize(), budget, epsilon, resc_schedule=False)
        attack = functools.partial(zo.attack, norm=norm, epsilon=epsilon, max_queries=budget)
        calls = {
            "ours": functools.partial(attack, network, images, labels),
            "square": functools.partial(square.perturb, images, labels),
        }
        ours, theirs = time_in_turn(calls, repeats=2).values()
        figures = ours.seconds, theirs.seconds, ours.seconds / theirs.seconds, ours.compile_seconds
        print(norm, *(f"{figure:.1f}" for figure in figures), sep=" | ", flush=True)
    if _PHOTOS_DIR.value:
        print(f"Our own time is {share_of_resnet(_PHOTOS_DIR.value):.1%} of ResNet-50's.")


if __name__ == "__main__":
    app.run(main)
