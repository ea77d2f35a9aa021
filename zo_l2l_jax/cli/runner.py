"""Attacks the inputs a group at a time, and saves each verdict so that a run can resume."""

import contextlib
import dataclasses
import json
import re
import shutil
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict
from tqdm import tqdm

import zo_l2l_jax as zo
from zo_l2l_jax.cli.model import Identity
from zo_l2l_jax.cli.records import Record, read_saved
from zo_l2l_jax.cli.report.files import PAGE, PLOT, write_report
from zo_l2l_jax.cli.source import Source
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.importing import is_python_name
from zo_l2l_jax.runtime.workdir import Workdir, default_workdir

_PASSED_ON = (
    *("max_queries", "norm", "epsilon", "stop_at", "seed"),
    *("bounds", "batch_size", "single_score", "feedback"),
)
_WARNINGS = "chunks/warnings.json"


@dataclasses.dataclass
class Runner:
    """One run of the command.

    Attributes:
      arguments: those of `zo.attack` that are neither flags nor inputs, such as the model.
      identities: of the "model", and of the "surrogate" if that is another.
      warnings: the run's so far. The caller adds each as it is issued.
    """

    source: Source
    arguments: dict[str, Any]
    identities: dict[str, Identity]
    warnings: list[str]
    _records: dict[int, Record] = dataclasses.field(default_factory=dict)
    _queries: int = 0

    def run(self, config: ConfigDict, workdir: Workdir) -> None:
        """Attacks the inputs that have no saved record. Reports on all, even if it is stopped."""
        self._resume(workdir)
        try:
            self._attack_the_rest(config, workdir)
        except BaseException:
            if self._records:
                with contextlib.suppress(OSError, InputError):  # The first error says more.
                    self._report(config, workdir)
            raise
        self._report(config, workdir)

    def _report(self, config: ConfigDict, workdir: Workdir) -> None:
        write_report(self._records, self.source, self.identities, self.warnings, config, workdir)

    def _resume(self, workdir: Workdir) -> None:
        if not workdir.chunks.exists():  # Nothing of an overwritten run must remain.
            for path in _outputs(self.source, workdir):
                shutil.rmtree(path, ignore_errors=True)
                if path.is_file():
                    path.unlink()
        self._records = read_saved(workdir.chunks)
        with contextlib.suppress(FileNotFoundError, ValueError):
            earlier = json.loads((workdir.path / _WARNINGS).read_bytes())
            self.warnings[:] = dict.fromkeys(earlier + self.warnings)

    def _attack_the_rest(self, config: ConfigDict, workdir: Workdir) -> None:
        source, count, done = self.source, len(self.source.names), set(self._records)
        with tqdm(
            total=count, initial=len(done), unit=source.noun, miniters=0, disable=None
        ) as bar:
            for group in _groups(range(count), done, source.group_size):
                try:
                    result = self._attack(group, config, bar)
                except BaseException as error:
                    partial = getattr(error, "attack_result", None)
                    if partial and not source.needs_whole_groups:
                        self._save(partial, group, workdir)
                    raise
                self._save(result, group, workdir)
                bar.update(len(group))

    def _attack(self, group: range, config: ConfigDict, bar: tqdm) -> zo.AttackResult:
        arguments = {name: config[name] for name in _PASSED_ON} | self.source.arguments(group)
        prepare = arguments.pop("preprocess", None)

        def preprocess(batch: Any) -> Any:
            """Also shows that the run is alive, since a group can take minutes."""
            self._queries += len(batch)
            bar.set_postfix_str(f"{self._queries:,} queries", refresh=False)
            bar.update(0)
            return prepare(batch) if prepare else batch

        arguments |= {"preprocess": preprocess, "first_index": group.start}
        return zo.attack(**self.arguments, **arguments)

    def _save(self, result: zo.AttackResult, group: range, workdir: Workdir) -> None:
        unfinished = {group[i] for i, status in enumerate(result.status) if status == "unfinished"}
        for part in _groups(group, unfinished, len(group)):
            records = []
            for position in part:
                i = position - group.start
                record = Record.of(self.source.names[position], result, i)
                is_found = record.status == "success"
                records.append(self.source.save(record, result, i, workdir) if is_found else record)
            workdir.write_json(_WARNINGS, self.warnings)
            workdir.write_json(f"chunks/{part.start}-{part.stop}.json", records)
            self._records |= dict(zip(part, records, strict=True))


def choose_workdir(
    source: Source, config: ConfigDict, folder: str | None, overwrite: bool
) -> Workdir:
    """The named folder or a free one, unless writing there would spoil the user's files."""
    if folder:
        workdir = Workdir(Path(folder), source.program, config)
    else:
        name = re.sub(
            r"\W+", "-", config.model if is_python_name(config.model) else Path(config.model).stem
        )
        workdir = default_workdir(source.program, name, config)
    given = source.path.resolve()
    for path in _outputs(source, workdir):
        if path.resolve().is_relative_to(given) or given.is_relative_to(path.resolve()):
            raise InputError(f"The output would mix with {source.path}. Set --workdir elsewhere.")
        if path.exists() and not overwrite and not (workdir.path / "run.json").exists():
            raise InputError(f"{path} exists. Choose another --workdir, or pass --overwrite.")
    return workdir


def _outputs(source: Source, workdir: Workdir) -> list[Path]:
    return [workdir.path / name for name in (*source.outputs, PAGE, PLOT)]


def _groups(positions: range, skipped: Container[int], size: int) -> Iterator[range]:
    """Runs of neighbouring positions, since an input's seed is its position."""
    start = positions.start
    for position in (*positions, positions.stop):
        if position == positions.stop or position in skipped or position - start == size:
            if start < position:
                yield range(start, position)
            start = position + (position in skipped)
