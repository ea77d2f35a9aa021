"""Packaging. The programs and configs are installed under zo_l2l_jax, not at the top level."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
NESTED = ("experiments", "configs")

EXTRAS = {
    "dask": ["distributed>=2024.1"],
    "onnx": ["onnxruntime>=1.20"],
    "tables": ["pandas>=2.2.2"],
    "torch": ["torch>=2.4"],
    "hub": ["huggingface_hub>=1.0", "timm>=1.0.20", "torch>=2.4", "transformers>=5.6"],
    "tfds": ["tensorflow-datasets>=4.9.8", "tensorflow>=2.19", "importlib_resources"],
    "benchmarks": [
        "adversarial-robustness-toolbox",
        "cma",
        "cmaes",
        "coco-experiment",
        "DFO-LS",
        "evosax",
        "gymnasium",
        "huggingface_hub",
        "lightgbm",
        "nevergrad",
        "nlopt",
        "onnx",
        "onnxruntime",
        "optimagic",
        "optiprofiler",
        "optuna",
        "pandas",
        "Py-BOBYQA",
        "pyautoattack",
        "scikit-image",
        "scikit-learn",
        "six",  # ART imports it without saying so.
        "statsmodels",
        "timm>=1.0.20",
        "torch>=2.4",
        "transformers>=5.6",
    ],
    "test": [
        "distributed",
        "hypothesis",
        "onnx",
        "onnxruntime",
        "pandas",
        "pytest",
        "pytest-xdist",
        "scikit-image",
        "scikit-learn<1.10",  # skl2onnx 1.20 cannot be imported beside 1.10.
        "skl2onnx",
        "tensorboard",
        "tifffile",
    ],
    "dev": ["mlxtend", "mypy", "ruff"],
}

setup(
    name="zo-l2l-jax",
    version=re.findall(r'__version__ = "(.+)"', (ROOT / "zo_l2l_jax/__init__.py").read_text())[0],
    description="Learned zeroth-order optimization in JAX",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    classifiers=[f"Programming Language :: Python :: 3.{minor}" for minor in range(11, 16)],
    packages=find_packages(include=["zo_l2l_jax*"])
    + [f"zo_l2l_jax.{name}" for name in find_packages(include=[f"{name}*" for name in NESTED])],
    package_dir={f"zo_l2l_jax.{name}": name for name in NESTED},
    package_data={
        "zo_l2l_jax": ["py.typed"],
        "zo_l2l_jax.cli.report": ["report.*"],
        "zo_l2l_jax.data": ["*.npz"],
        "zo_l2l_jax.pretrained": ["*.safetensors", "victims/*.safetensors"],
    },
    install_requires=[
        "absl-py>=2.1",
        "filelock>=3.30",  # From here on, a forked worker does not inherit the lock of a journal.
        "flax>=0.12",
        "jax>=0.10,<0.13",  # Each minor release of JAX removes something. CI tries both ends.
        "jinja2>=3.1",
        "matplotlib>=3.8.4",
        "ml-collections>=1.0",
        "numpy>=2.0",
        "optax>=0.2.8",
        "orbax-checkpoint>=0.12",
        "pillow>=11.2.1",
        "safetensors>=0.4",
        "tensorboardX>=2.6",
        "tqdm>=4.66",
    ],
    extras_require=EXTRAS,
    entry_points={"console_scripts": ["zo-l2l = zo_l2l_jax.cli.main:main"]},
)
