"""The victims and photographs that the attackers train on."""

import csv
from pathlib import Path

from PIL import Image

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.pretrained import catalog
from zo_l2l_jax.victims import load_victim
from zo_l2l_jax.victims.victim import Victim


def find_victim(folder: str, name: str) -> Victim:
    """The victim that was trained into `folder`, or else the shipped one of that name."""
    path = Path(folder) / name / "victim.safetensors"
    if path.exists():
        return load_victim(path)
    if (catalog.VICTIMS / f"{name}.safetensors").exists():
        return load_victim(name)
    raise InputError(
        f"There is no {path}. Set config.victims_dir, or train it: python -m "
        f"experiments.train_victim --config=attacker_victims:{name} --workdir={path.parent}"
    )


def load_photos(folder: str, count: int) -> list[Image.Image]:
    """The first photographs of the NIPS 2017 development set."""
    listing = Path(folder) / "images.csv"
    if not listing.is_file():
        raise InputError(f"There is no {listing}. Set config.photos_dir to the folder that has it.")
    with open(listing, encoding="utf-8") as file:
        names = [row["ImageId"] for row in csv.DictReader(file)][:count]
    return [Image.open(Path(folder) / "images" / f"{name}.png").convert("RGB") for name in names]
