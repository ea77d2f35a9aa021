"""Images under attack: what `zo.attack` is given, and the files that hold its results."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

import zo_l2l_jax as zo
from zo_l2l_jax.cli.images import comparison
from zo_l2l_jax.cli.images.inputs import load_inputs
from zo_l2l_jax.cli.model import load_surrogate
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.source import Comparison, Source
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.image_folder import encode_png, read_image
from zo_l2l_jax.data.spreadsheet import to_csv
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.runtime.workdir import Workdir

_ADVERSARIAL, _TABLE = "adversarial", "images.csv"
_GROUP_SIZE = 8  # So many images are in memory at a time, or twice --chunk_size.
# A run of release 0.1.0 does not list these, and would otherwise be resumed with any value.
_LATER_FLAGS = ("epsilon", "output", "single_score", "surrogate", "feedback")


class ImageSource(Source):
    program, noun, outputs = "attack_model", "image", (_ADVERSARIAL, _TABLE)

    def __init__(self, config: ConfigDict, model: Adapter, chunk_size: int | None = None) -> None:
        self._config, self._model, self.surrogate = config, model, load_surrogate(config, model)
        self.inputs = inputs = load_inputs(config, model)
        self.path, self.names, self.notes = Path(config.images), inputs.names, inputs.notes
        self.has_labels = inputs.labels is not None
        self.group_size = max(_GROUP_SIZE, 2 * (chunk_size or 0))

    def fingerprint(self) -> str:
        """It reads every image, and so also finds a damaged one early."""
        config, model, inputs = self._config, self._model, self.inputs
        labels = None if inputs.labels is None else inputs.labels.tolist()
        digest = hashlib.sha256(json.dumps([inputs.names, labels]).encode())
        guides = self.surrogate.files if self.surrogate else ()
        for path in filter(Path.is_file, (*model.files, *guides, Path(config.optimizer or ""))):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        for position in tqdm(range(len(self.names)), "Reading", delay=2, leave=False, disable=None):
            digest.update(inputs.read(position).tobytes())
        later = {name: config[name] for name in _LATER_FLAGS if config[name] is not None}
        if later or not model.choice.is_first:  # That release attacked the first output.
            digest.update(json.dumps([later, model.choice.name]).encode())
        return digest.hexdigest()[:16]

    def arguments(self, group: range) -> dict[str, Any]:
        inputs = self.inputs
        return {
            "images": np.stack([inputs.read(position) for position in group]),
            "labels": None if inputs.labels is None else inputs.labels[group],
            "targets": self._config.target,
            "surrogate": self.surrogate,
            "preprocess": inputs.preprocess,
            "layout": "NHWC" if inputs.are_pictures else None,
        }

    def save(self, record: Record, result: zo.AttackResult, i: int, workdir: Workdir) -> Record:
        name, found = f"{_ADVERSARIAL}/{record.name}", result.images[i]
        if not self.inputs.are_pictures:
            np.save(content := io.BytesIO(), found)
            workdir.write_bytes(f"{name}.npy", content.getvalue())
            return record._replace(adversarial_file=f"{name}.npy")
        # a.jpg becomes a.jpg.png, which leaves room for an a.png beside it.
        name = name if name.lower().endswith(".png") else f"{name}.png"
        workdir.write_bytes(name, encode_png(found))
        # The model confirmed these very pixels, so no further query is needed.
        if not np.array_equal(read_image(workdir.path / name, found.shape), found):
            raise InputError(
                f"{workdir.path / name} does not read back as written. Check the disk."
            )
        return record._replace(adversarial_file=name)

    def write_tables(self, records: dict[int, Record], workdir: Workdir) -> None:
        heads = ["image", "status", "label", "prediction", "queries", "first_success"]
        name_heads = ["label_name", "prediction_name"] if self.inputs.class_names else []
        rows: list[list[Any]] = [[*heads, self._config.norm, "adversarial", *name_heads]]
        for each in records.values():
            found = (
                [int(each.first_success), f"{each.distortion:.6g}"] if each.history else [""] * 2
            )
            classes = [each.label, each.prediction]
            names = [self.class_name(label) for label in classes if name_heads]
            verdict = [each.status, *classes, each.queries, *found]
            rows.append([each.name, *verdict, each.adversarial_file, *names])
        workdir.write_bytes(_TABLE, to_csv(rows))

    def compare(self, position: int, record: Record, folder: Path) -> Comparison:
        clean, path = self.inputs.read(position), folder / record.adversarial_file
        if self.inputs.are_pictures:
            found = read_image(path, clean.shape) if path.is_file() else None
            return comparison.of_pictures(clean, found)
        return comparison.of_arrays(clean, np.load(path) if path.is_file() else clean)

    def class_name(self, label: Any) -> str:
        names = self.inputs.class_names
        return names[int(label)] if label in range(len(names)) else super().class_name(label)
