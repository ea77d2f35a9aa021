"""Attacks an ONNX classifier on a folder of images or an .npz file.

zo-l2l attack --model=net.onnx --images=photos/ [--labels=labels.csv] [--workdir=DIR]
"""

import hashlib
import io
import json
import re
import shutil
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags, logging
from ml_collections import ConfigDict
from tqdm import tqdm

import zo_l2l_jax as zo
from zo_l2l_jax.cli.inputs import Inputs, load_inputs
from zo_l2l_jax.cli.report import PLOT, TABLE, Record, write_report
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.image_folder import encode_png, read_image
from zo_l2l_jax.models.onnx import OnnxModel
from zo_l2l_jax.runtime import devices
from zo_l2l_jax.runtime.program import one_line_errors, run_in
from zo_l2l_jax.runtime.workdir import Workdir, default_workdir

_PROGRAM = "attack_model"
_ADVERSARIAL = "adversarial"
_CHUNK_SIZE = 8  # Images are read, attacked and saved this many at a time.
# The library's messages name its arguments; here the remedy is a flag.
_FLAGS_FOR_ARGUMENTS = {
    "preprocess=": "--pixel_max, --mean, --std or --layout",
    "bounds=(low, high), as numbers or one per channel": "--bounds=low,high",
    "bounds=(low, high)": "--bounds=low,high",
    "batch_size=": "--batch_size",
}


def define_flags(values: flags.FlagValues) -> list[str]:
    """Defines the flags that decide the result, and returns their names."""
    into: dict[str, Any] = {"flag_values": values}
    holders = [
        flags.DEFINE_string("model", None, "The ONNX classifier.", required=True, **into),
        flags.DEFINE_string("images", None, "A folder or an .npz file.", required=True, **into),
        flags.DEFINE_string(
            "labels",
            None,
            "A CSV file, or 'model' for the model's own predictions. By default the subfolders' "
            "names or the .npz's labels, if there are any.",
            **into,
        ),
        flags.DEFINE_string("classes", None, "A file of the class names, one a line.", **into),
        flags.DEFINE_string("size", None, "Resize the images to HEIGHTxWIDTH.", **into),
        flags.DEFINE_float("pixel_max", None, "White, for the model: 1, or 255 if uint8.", **into),
        flags.DEFINE_list("mean", None, "Subtracted next: one number, or one a channel.", **into),
        flags.DEFINE_list("std", None, "Divided by last: one number, or one a channel.", **into),
        flags.DEFINE_enum("layout", None, ["NCHW", "NHWC"], "If the file does not say.", **into),
        flags.DEFINE_integer("batch_size", None, "A fixed size that the file omits.", **into),
        flags.DEFINE_list("bounds", None, "low,high of arrays to be passed on unchanged.", **into),
        flags.DEFINE_integer("max_queries", 4200, "For each image.", lower_bound=1, **into),
        flags.DEFINE_enum("norm", "l1", ["l1", "l2"], "The distortion to minimize.", **into),
        flags.DEFINE_integer("target", None, "The class to reach.", lower_bound=0, **into),
        flags.DEFINE_float("stop_at", None, "Stop at this distortion.", lower_bound=0, **into),
        flags.DEFINE_string("optimizer", None, "Another shipped name, or a weights file.", **into),
        flags.DEFINE_integer("seed", 0, "The seed of the random queries.", **into),
    ]
    return [holder.name for holder in holders]


def run() -> None:
    """The program."""
    names = define_flags(flags.FLAGS)
    workdir = flags.DEFINE_string("workdir", None, "The output folder; by default under runs/.")
    overwrite = flags.DEFINE_bool("overwrite", False, "Replace the run that the folder holds.")

    def start(arguments: list[str]) -> None:
        logging.set_verbosity(logging.WARNING)
        with one_line_errors():
            if arguments[1:]:
                raise InputError(f"Unexpected argument '{arguments[1]}'. See --help.")
            devices.configure_jax()
            config = ConfigDict({name: flags.FLAGS[name].value for name in names})
            main(config, workdir.value, overwrite=overwrite.value)

    flags.adopt_module_key_flags(sys.modules[__name__])
    app.run(start)


def main(config: ConfigDict, folder: str | None, *, overwrite: bool = False) -> None:
    """Runs or resumes the attack that `config`, the flags' values, describes."""
    try:
        config = _with_numbers(config)
        model = OnnxModel(config.model)
        inputs = load_inputs(config, model)
        optimizer = zo.pretrained(config.optimizer) if config.optimizer else None
        config.fingerprint_of_files = _fingerprint(config, inputs)
        workdir = _choose_workdir(config, folder, overwrite)
        print("\n".join(inputs.notes))
        run_in(
            workdir,
            lambda *_: _attack_all(model, optimizer, inputs, config, workdir),
            config,
            overwrite=overwrite,
        )
    except InputError as error:
        raise InputError(_naming_flags(str(error))) from error


def _with_numbers(config: ConfigDict) -> ConfigDict:
    fields = config.to_dict()
    for name in ("mean", "std", "bounds"):
        try:
            fields[name] = fields[name] and tuple(float(text) for text in fields[name])
        except ValueError:
            raise InputError(f"--{name} must be numbers with commas between them.") from None
    return ConfigDict(fields)


def _fingerprint(config: ConfigDict, inputs: Inputs) -> str:
    """Tells a rerun from a run on changed files. It also finds a damaged image early."""
    labels = None if inputs.labels is None else inputs.labels.tolist()
    digest = hashlib.sha256(json.dumps([inputs.names, labels]).encode())
    for path in map(Path, (config.model, config.optimizer or "")):
        if path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    for position in tqdm(range(len(inputs.names)), "Reading", delay=2, leave=False, disable=None):
        digest.update(inputs.read(position).tobytes())
    return digest.hexdigest()[:16]


def _choose_workdir(config: ConfigDict, folder: str | None, overwrite: bool) -> Workdir:
    if folder:
        workdir = Workdir(Path(folder), _PROGRAM, config)
    else:
        workdir = default_workdir(_PROGRAM, re.sub(r"\W+", "-", Path(config.model).stem), config)
    images, outputs = Path(config.images).resolve(), (workdir.path / _ADVERSARIAL).resolve()
    if outputs.is_relative_to(images) or images.is_relative_to(outputs):
        raise InputError(f"The output would mix with {config.images}. Set --workdir elsewhere.")
    if not overwrite and not (workdir.path / "run.json").exists():
        for name in (_ADVERSARIAL, TABLE, PLOT):
            if (workdir.path / name).exists():
                raise InputError(
                    f"{workdir.path / name} exists. Choose another --workdir, or pass --overwrite."
                )
    return workdir


def _attack_all(
    model: OnnxModel,
    optimizer: zo.Optimizer | None,
    inputs: Inputs,
    config: ConfigDict,
    workdir: Workdir,
) -> None:
    if not (workdir.path / "chunks").exists():  # An overwritten run's pictures must not remain.
        shutil.rmtree(workdir.path / _ADVERSARIAL, ignore_errors=True)
    records: list[Record] = []
    with tqdm(total=len(inputs.names), unit="image", disable=None) as progress:
        for start in range(0, len(inputs.names), _CHUNK_SIZE):
            positions = range(len(inputs.names))[start : start + _CHUNK_SIZE]
            name = f"chunks/{start}-{positions.stop}.json"
            chunk = _saved_chunk(workdir.path / name)
            if chunk is None:
                result = _attack_chunk(model, optimizer, inputs, positions, config)
                chunk = _save_images(result, inputs, positions, workdir)
                workdir.write_json(name, chunk)
            records += chunk
            progress.update(len(chunk))
    write_report(records, config.norm, config.max_queries, workdir)


def _saved_chunk(path: Path) -> list[Record] | None:
    try:
        return [Record(*fields) for fields in json.loads(path.read_bytes())]
    except (FileNotFoundError, ValueError, TypeError):
        return None


def _attack_chunk(
    model: OnnxModel,
    optimizer: zo.Optimizer | None,
    inputs: Inputs,
    positions: range,
    config: ConfigDict,
) -> zo.AttackResult:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = zo.attack(
            model,
            np.stack([inputs.read(position) for position in positions]),
            None if inputs.labels is None else inputs.labels[positions],
            max_queries=config.max_queries,
            optimizer=optimizer,
            bounds=config.bounds,
            seed=config.seed,
            targets=config.target,
            norm=config.norm,
            stop_at=config.stop_at,
            preprocess=inputs.preprocess,
            layout="NHWC" if inputs.preprocess else None,
            batch_size=config.batch_size,
            first_index=positions.start,
        )
    for warning in caught:
        tqdm.write(f"warning: {_naming_flags(str(warning.message))}", sys.stderr)
    return result


def _save_images(
    result: zo.AttackResult, inputs: Inputs, positions: Sequence[int], workdir: Workdir
) -> list[Record]:
    records = []
    for i, position in enumerate(positions):
        name, file = inputs.names[position], ""
        if result.success[i]:
            save = _save_png if inputs.preprocess else _save_array
            file = save(f"{_ADVERSARIAL}/{name}", result.images[i], workdir)
        record = Record(
            image=name,
            status=str(result.status[i]),
            label=int(result.labels[i]),
            prediction=int(result.predictions[i]),
            queries=int(result.queries[i]),
            adversarial_file=file,
            history=result.history[i].tolist(),
        )
        records.append(record)
    return records


def _save_png(name: str, picture: np.ndarray, workdir: Workdir) -> str:
    """a.jpg becomes a.jpg.png, which leaves room for an a.png beside it."""
    name = name if name.lower().endswith(".png") else f"{name}.png"
    workdir.write_bytes(name, encode_png(picture))
    # The model confirmed these very pixels, so no further query is needed.
    if not np.array_equal(read_image(workdir.path / name, picture.shape), picture):
        raise InputError(f"{workdir.path / name} does not read back as written. Check the disk.")
    return name


def _save_array(name: str, array: np.ndarray, workdir: Workdir) -> str:
    content = io.BytesIO()
    np.save(content, array)
    workdir.write_bytes(f"{name}.npy", content.getvalue())
    return f"{name}.npy"


def _naming_flags(message: str) -> str:
    for argument, flag in _FLAGS_FOR_ARGUMENTS.items():
        message = message.replace(argument, flag)
    return message


if __name__ == "__main__":
    run()
