"""Attacks a hub model or an ONNX classifier on a folder of images, an .npz file or a table.

zo-l2l attack --model=hf:microsoft/resnet-50 --images=photos/ --norm=linf --epsilon=4/255
zo-l2l attack --model=net.onnx --images=photos/ [--labels=labels.csv] [--workdir=DIR]
zo-l2l attack --model=forest.onnx --table=rows.csv [--fixed=age,sex]

To compare optimizers on the paper's tasks instead, see: zo-l2l attack --config=mnist --help
"""

import os

from absl import flags
from ml_collections import ConfigDict

import zo_l2l_jax as zo
from zo_l2l_jax.cli import options, run_folder
from zo_l2l_jax.cli.campaign import Campaign
from zo_l2l_jax.cli.inputs import load_inputs
from zo_l2l_jax.cli.report import write_report
from zo_l2l_jax.cli.table import attack_table
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.onnx import OnnxModel
from zo_l2l_jax.runtime import devices
from zo_l2l_jax.runtime.program import run_in, start


def run() -> None:
    """The program."""
    names = options.define_flags(flags.FLAGS)
    workdir = flags.DEFINE_string("workdir", None, "The output folder; by default under runs/.")
    overwrite = flags.DEFINE_bool("overwrite", False, "Replace the run that the folder holds.")
    chunk_size = flags.DEFINE_integer(
        "chunk_size", None, "How many images' queries go to the model in one batch.", lower_bound=1
    )

    def program() -> None:
        has_norm = bool(flags.FLAGS["norm"].present)
        if flags.FLAGS["epsilon"].present and not has_norm:
            raise InputError("--epsilon needs the norm that it is in, such as --norm=linf.")
        # The GPU's memory is needed by the model, which is not JAX's.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        devices.configure_jax()
        config = ConfigDict({name: flags.FLAGS[name].value for name in names})
        how = {"overwrite": overwrite.value, "chunk_size": chunk_size.value, "has_norm": has_norm}
        main(config, workdir.value, **how)

    flags.adopt_module_key_flags(options)
    start(program)


def main(
    config: ConfigDict,
    folder: str | None,
    *,
    overwrite: bool = False,
    chunk_size: int | None = None,
    has_norm: bool = True,
) -> None:
    """Runs or resumes the attack that `config`, the flags' values, describes."""
    try:
        config = options.with_numbers(config)
        _check_source(config)
        surrogate = _load_surrogate(config)
        model = adapt(config.model, config.output)
        by_labels = config.table or (isinstance(model, OnnxModel) and model.gives_only_labels)
        if not has_norm and (config.feedback == "labels" or (by_labels and not config.feedback)):
            config.norm = "l2"
        if config.table:
            return attack_table(config, model, folder, overwrite, chunk_size)
        inputs = load_inputs(config, model)
        optimizer = zo.pretrained(config.optimizer) if config.optimizer else None
        config.fingerprint_of_files = run_folder.fingerprint(config, model, surrogate, inputs)
        workdir = run_folder.choose(config, folder, overwrite)
        print("\n".join(inputs.notes))
        campaign = Campaign(model, surrogate, optimizer, inputs, config, workdir, chunk_size)
        run_in(
            workdir,
            lambda *_: write_report(campaign.finish(), inputs, config, workdir),
            config,
            overwrite=overwrite,
        )
    except InputError as error:
        raise InputError(options.naming_flags(str(error))) from error


def _check_source(config: ConfigDict) -> None:
    if bool(config.images) == bool(config.table):
        raise InputError("Give either --images, a folder or an .npz file, or --table, a CSV file.")
    if config.images and (config.fixed or config.ignore or config.decimal):
        raise InputError("--fixed, --ignore and --decimal are for --table. Leave them out.")


def _load_surrogate(config: ConfigDict) -> Adapter | None:
    if config.surrogate is None:
        return None
    if config.epsilon is None:
        raise InputError("--surrogate works within a given radius. Set --norm and --epsilon.")
    surrogate = adapt(config.surrogate)
    if not surrogate.has_gradients:
        raise InputError(f"{config.surrogate} has no gradients. Give --surrogate a hub model.")
    return surrogate


if __name__ == "__main__":
    run()
