"""Makes the README's picture of the report: `python -m scripts.picture_report`.

It needs the `hub` extra, scikit-image for the photographs, and Chromium or Chrome on the PATH.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import skimage.data
from PIL import Image

PICTURE = Path(__file__).parents[1] / "docs/plots/report.png"
# scikit-image's names for them. All are CC0 or in the public domain.
PHOTOGRAPHS = {"camera": "tripod", "chelsea": "cat", "coffee": "coffee", "rocket": "rocket"}
FLAGS = ["--model=hf:timm/resnet18.a1_in1k", "--norm=linf", "--epsilon=4/255", "--max_queries=300"]
WIDTH, HEIGHT = 1100, 1275


def main() -> None:
    browser = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if browser is None:
        sys.exit("error: Install Chromium or Chrome, and put it on the PATH.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "photos").mkdir()
        for source, file in PHOTOGRAPHS.items():
            Image.fromarray(getattr(skimage.data, source)()).save(folder / f"photos/{file}.png")
        command = [sys.executable, "-m", "zo_l2l_jax.cli.attack", *FLAGS]
        subprocess.run([*command, "--images=photos/", "--workdir=out"], cwd=folder, check=True)
        photograph(browser, folder / "out/report.html", folder / "profile")


def photograph(browser: str, page: Path, profile: Path) -> None:
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["--headless", "--no-first-run", "--hide-scrollbars", f"--user-data-dir={profile}"]
    flags += [f"--disable-{feature}" for feature in quiet]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root with its sandbox.
    flags += [f"--window-size={WIDTH},{HEIGHT}", f"--screenshot={PICTURE}"]
    subprocess.run([browser, *flags, page.as_uri()], check=True, capture_output=True)


if __name__ == "__main__":
    main()
