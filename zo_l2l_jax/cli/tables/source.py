"""A table's rows under attack: what `zo.attack` is given, and the files that hold its results."""

import hashlib
import json
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

import zo_l2l_jax as zo
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.source import Comparison, Source
from zo_l2l_jax.cli.tables.inputs import load_inputs
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.spreadsheet import as_text, to_csv
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.hub.adapter import HubModel
from zo_l2l_jax.runtime.workdir import Workdir

_ROWS, _CHANGED, _EXACT = "rows.csv", "changed.csv", "changed.json"


class TableSource(Source):
    program, noun, outputs = "attack_table", "row", (_ROWS, _CHANGED, _EXACT)
    group_size, needs_whole_groups = 64, True

    def __init__(self, config: ConfigDict, model: Adapter) -> None:
        if isinstance(model, HubModel):
            raise InputError("This model takes pictures. Give it --images in place of --table.")
        self._config, self._model = config, model
        self.inputs = inputs = load_inputs(config, model)
        self.path, self.notes = inputs.text.path, inputs.notes
        self.names = [row.line for row in inputs.text.rows]
        self.has_labels = inputs.labels is not None and config.labels != "model"
        self._spelled = {
            name: dict(zip(inputs.frame[name].tolist(), cells, strict=True))
            for name, cells in inputs.spellings.items()
        }

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for path in (*self._model.files, self.path, *self.inputs.rules.files):
            digest.update(hashlib.sha256(path.read_bytes()).digest())
        # Release 0.2.0 had no such flag, and stripped all text, so its verdicts differ.
        texts = [text for each in self._spelled.values() for text in each if isinstance(text, str)]
        padded = [text for text in texts if text != text.strip().removeprefix("'")]
        if later := [*(self._config.categorical or ()), *padded]:
            digest.update(json.dumps(later).encode())
        return digest.hexdigest()[:16]

    def arguments(self, group: range) -> dict[str, Any]:
        inputs, target = self.inputs, self._config.target
        labels = inputs.labels if self.has_labels else None
        is_text = target is not None and getattr(self._model, "has_text_classes", False)
        return {
            "images": inputs.frame.iloc[group],
            "labels": labels and labels[group.start : group.stop],
            "targets": str(target) if is_text else target,
            "starts": inputs.frame,
            "fixed": inputs.fixed,
            "rules": inputs.rules.rules,
        }

    def save(self, record: Record, result: zo.AttackResult, i: int, workdir: Workdir) -> Record:
        own = result.changes[result.changes["row"] == result.images.index[i]]
        return record._replace(changes=dict(zip(own["column"], own["new"], strict=True)))

    def write_tables(self, records: dict[int, Record], workdir: Workdir) -> None:
        text, norm = self.inputs.text, self._config.norm
        rows: list[Any] = [["line", "status", "label", "prediction", "queries", norm, "changes"]]
        changed = [[*text.header.verbatim, "attacked_line", "new_prediction", "changed_columns"]]
        for position, each in records.items():
            changes = self._changes(position, each)
            words = "; ".join(f"{name}: {old} -> {new}" for name, old, new in changes)
            size = f"{each.distortion:.6g}" if each.history else ""
            rows.append(
                [each.name, each.status, each.label, each.prediction, each.queries, size, words]
            )
            if each.status == "success":
                cells, new = list(text.rows[position].verbatim), {n: v for n, _, v in changes}
                for name, column in self.inputs.spellings.items():
                    cells[text.columns[name]] = new.get(name, column[position])
                changed.append([*cells, str(each.name), str(each.prediction), "; ".join(new)])
        workdir.write_bytes(_ROWS, to_csv(rows))
        workdir.write_bytes(_CHANGED, to_csv(changed))
        workdir.write_json(_EXACT, {"columns": changed[0], "data": changed[1:]})
        print(f"Changed rows: {workdir.path / _CHANGED}")
        if any(as_text(cell) != cell for row in changed for cell in row):
            print(f"Text that looks like a formula has an apostrophe there, but none in {_EXACT}.")

    def compare(self, position: int, record: Record, folder: Path) -> Comparison:
        changes = self._changes(position, record)
        return Comparison(num_changed=len(changes), changes=changes)

    def _changes(self, position: int, record: Record) -> list[tuple[str, str, str]]:
        """Each changed column, and its old and new cell. A known value keeps its spelling."""
        spellings = self.inputs.spellings
        return [
            (name, spellings[name][position], self._spelled[name].get(new, _number(new)))
            for name, new in (record.changes or {}).items()
        ]


def _number(value: Any) -> str:
    """All the digits that the model was given, and no ".0" in a column of whole numbers."""
    return str(value).removesuffix(".0")
