"""Runs the command in this process, in the current folder."""

import csv
from pathlib import Path

from absl import flags
from ml_collections import ConfigDict

from zo_l2l_jax.cli import options
from zo_l2l_jax.cli.attack import main
from zo_l2l_jax.cli.images.inputs import load_inputs
from zo_l2l_jax.cli.model import load_model


def parse(*arguments):
    values = flags.FlagValues()
    names = options.define_flags(values)
    values(["attack", "--model=m.onnx", "--images=images", "--max_queries=500", *arguments])
    return ConfigDict({name: values[name].value for name in names})


def attack(*arguments, workdir="out", **how):
    main(parse(*arguments), workdir, **how)
    with Path(workdir, "images.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def inputs_for(*arguments):
    config = options.with_numbers(parse(*arguments))
    return load_inputs(config, load_model(config.model))
