"""Attacks the inputs a few at a time, and saves each verdict so that a run can resume."""

import dataclasses
import io
import shutil
import sys
import warnings
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

import zo_l2l_jax as zo
from zo_l2l_jax.cli.inputs import Inputs
from zo_l2l_jax.cli.options import naming_flags
from zo_l2l_jax.cli.records import Record, read_saved
from zo_l2l_jax.cli.run_folder import ADVERSARIAL
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.image_folder import encode_png, read_image
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.runtime.workdir import Workdir

_GROUP_SIZE = 8  # So many images are in memory at a time, or twice --chunk_size.
_PASSED_ON = (
    *("max_queries", "norm", "epsilon", "stop_at", "seed"),
    *("bounds", "batch_size", "single_score", "feedback"),
)


@dataclasses.dataclass
class Campaign:
    """One run of the command."""

    model: Adapter
    surrogate: Adapter | None
    optimizer: zo.Optimizer | None
    inputs: Inputs
    config: ConfigDict
    workdir: Workdir
    chunk_size: int | None

    def finish(self) -> list[Record]:
        """Attacks the images that have no saved record, and returns the records of all."""
        if not self.workdir.chunks.exists():  # An overwritten run's pictures must not remain.
            shutil.rmtree(self.workdir.path / ADVERSARIAL, ignore_errors=True)
        records, count = read_saved(self.workdir.chunks), len(self.inputs.names)
        self._warned: set[str] = set()
        self._queries = 0
        with tqdm(total=count, initial=len(records), unit="image", miniters=0, disable=None) as bar:
            for group in _groups(count, set(records), max(_GROUP_SIZE, 2 * (self.chunk_size or 0))):
                try:
                    result = self._attack(group, bar)
                except BaseException as error:
                    if partial := getattr(error, "attack_result", None):
                        self._save(partial, group)
                    raise
                records |= self._save(result, group)
                bar.update(len(group))
        return [records[position] for position in range(count)]

    def _attack(self, group: range, bar: tqdm) -> zo.AttackResult:
        inputs, config = self.inputs, self.config

        def preprocess(batch: np.ndarray) -> np.ndarray:
            """Also shows that the run is alive, since a group can take minutes."""
            self._queries += len(batch)
            bar.set_postfix_str(f"{self._queries:,} queries", refresh=False)
            bar.update(0)
            return inputs.preprocess(batch) if inputs.preprocess else batch

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = zo.attack(
                self.model,
                np.stack([inputs.read(position) for position in group]),
                None if inputs.labels is None else inputs.labels[group],
                optimizer=self.optimizer,
                surrogate=self.surrogate,
                targets=config.target,
                preprocess=preprocess,
                layout="NHWC" if inputs.are_pictures else None,
                chunk_size=self.chunk_size,
                first_index=group.start,
                **{name: config[name] for name in _PASSED_ON},
            )
        for message in dict.fromkeys(naming_flags(str(warning.message)) for warning in caught):
            if message not in self._warned:
                tqdm.write(f"warning: {message}", sys.stderr)
            self._warned.add(message)
        return result

    def _save(self, result: zo.AttackResult, group: range) -> dict[int, Record]:
        records, passes = {}, result.surrogate_passes
        for i in np.flatnonzero(result.status != "unfinished"):
            position, file = group[i], ""
            name = self.inputs.names[position]
            if result.success[i]:
                save = self._save_png if self.inputs.are_pictures else self._save_array
                file = save(f"{ADVERSARIAL}/{name}", result.images[i])
            records[position] = Record(
                image=name,
                status=str(result.status[i]),
                label=int(result.labels[i]),
                prediction=int(result.predictions[i]),
                queries=int(result.queries[i]),
                adversarial_file=file,
                history=result.history[i].tolist(),
                surrogate_passes=0 if passes is None else int(passes[i]),
                feedback=result.feedback,
            )
            self.workdir.write_json(f"chunks/{position}-{position + 1}.json", [records[position]])
        return records

    def _save_png(self, name: str, picture: np.ndarray) -> str:
        """a.jpg becomes a.jpg.png, which leaves room for an a.png beside it."""
        name = name if name.lower().endswith(".png") else f"{name}.png"
        self.workdir.write_bytes(name, encode_png(picture))
        # The model confirmed these very pixels, so no further query is needed.
        path = self.workdir.path / name
        if not np.array_equal(read_image(path, picture.shape), picture):
            raise InputError(f"{path} does not read back as written. Check the disk.")
        return name

    def _save_array(self, name: str, array: Any) -> str:
        content = io.BytesIO()
        np.save(content, array)
        self.workdir.write_bytes(f"{name}.npy", content.getvalue())
        return f"{name}.npy"


def _groups(count: int, done: Container[int], size: int) -> Iterator[range]:
    """Runs of neighbouring positions that are not done, since an image's seed is its position."""
    start = 0
    for position in range(count + 1):
        if position == count or position in done or position - start == size:
            if start < position:
                yield range(start, position)
            start = position + (position in done)
