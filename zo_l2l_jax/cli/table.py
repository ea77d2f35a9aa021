"""Attacks an ONNX model on the rows of a CSV file, and writes those that it changed."""

import hashlib
import json
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

import zo_l2l_jax as zo
from zo_l2l_jax.cli.options import naming_flags, norm_in_words
from zo_l2l_jax.cli.records import Record, summarize
from zo_l2l_jax.cli.spreadsheet import as_text, to_csv
from zo_l2l_jax.cli.table_inputs import TableInputs, load_table
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.table_csv import as_number
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.onnx import OnnxModel
from zo_l2l_jax.runtime.program import run_in
from zo_l2l_jax.runtime.workdir import Workdir, default_workdir

CHANGED, ROWS = "changed.csv", "rows.csv"
_PROGRAM = "attack_table"
_GROUP_SIZE = 64
_PASSED_ON = (
    *("max_queries", "norm", "epsilon", "stop_at", "seed"),
    *("batch_size", "single_score", "feedback"),
)
_FOR_IMAGES = ("classes", "size", "pixel_max", "mean", "std", "layout", "bounds", "surrogate")

Verdict = dict[str, Any]  # One row's `record` and `changes`.


def attack_table(
    config: ConfigDict, model: Adapter, folder: str | None, overwrite: bool, chunk_size: int | None
) -> None:
    """Runs or resumes the attack that `config`, the flags' values, describes."""
    if not isinstance(model, OnnxModel):
        raise InputError("--table needs an ONNX file as --model.")
    if given := [name for name in _FOR_IMAGES if config.get(name) is not None]:
        raise InputError(f"--{given[0]} is for images. Leave it out with --table.")
    inputs = load_table(config, model)
    digest = hashlib.sha256()
    for path in (*model.files, inputs.text.path):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    config.fingerprint_of_files = digest.hexdigest()[:16]
    workdir = _choose_workdir(config, folder, overwrite)
    print("\n".join(inputs.notes))

    def finish(*_: Any) -> None:
        verdicts: list[Verdict] = []
        warned: set[str] = set()
        for start in tqdm(range(0, len(inputs.frame), _GROUP_SIZE), unit="group", disable=None):
            name = f"chunks/{start}.json"
            if not (workdir.path / name).exists():
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", UserWarning)
                    workdir.write_json(name, _attack(model, inputs, config, start, chunk_size))
                for message in {naming_flags(str(each.message)) for each in caught} - warned:
                    tqdm.write(f"warning: {message}", sys.stderr)
                    warned.add(message)
            verdicts += json.loads((workdir.path / name).read_bytes())
        _report(verdicts, inputs, config, workdir)

    run_in(workdir, finish, config, overwrite=overwrite)


def _choose_workdir(config: ConfigDict, folder: str | None, overwrite: bool) -> Workdir:
    if not folder:
        return default_workdir(_PROGRAM, re.sub(r"\W+", "-", Path(config.model).stem), config)
    workdir = Workdir(Path(folder), _PROGRAM, config)
    for path in (workdir.path / CHANGED, workdir.path / ROWS):
        if path.resolve() == Path(config.table).resolve():
            raise InputError(f"The output would replace {config.table}. Set --workdir elsewhere.")
        if path.exists() and not overwrite and not (workdir.path / "run.json").exists():
            raise InputError(f"{path} exists. Choose another --workdir, or pass --overwrite.")
    return workdir


def _attack(
    model: OnnxModel, inputs: TableInputs, config: ConfigDict, start: int, chunk_size: int | None
) -> list[Verdict]:
    group = slice(start, start + _GROUP_SIZE)
    has_labels = inputs.labels is not None and config.labels != "model"
    is_named = config.target is not None and model.has_text_classes
    result = zo.attack(
        model,
        inputs.frame.iloc[group],
        inputs.labels[group] if inputs.labels and has_labels else None,
        optimizer=zo.pretrained(config.optimizer) if config.optimizer else None,
        targets=str(config.target) if is_named else config.target,
        starts=inputs.frame,
        fixed=inputs.fixed,
        chunk_size=chunk_size,
        first_index=start,
        **{name: config[name] for name in _PASSED_ON},
    )
    verdicts = []
    for i, position in enumerate(result.images.index):
        own = result.changes[result.changes["row"] == position]
        outcome = result.status[i], result.labels[i], result.predictions[i], result.queries[i]
        record = [
            inputs.text.rows[position].line,
            *outcome,
            "",
            result.history[i],
            0,
            result.feedback,
        ]
        changes = dict(zip(own["column"], own["new"], strict=True))
        verdicts.append({"record": record, "changes": changes})
    return verdicts


def _report(
    verdicts: list[Verdict], inputs: TableInputs, config: ConfigDict, workdir: Workdir
) -> None:
    text, records = inputs.text, [Record(*verdict["record"]) for verdict in verdicts]
    numeric = set(inputs.frame.select_dtypes(["number", "bool"]).columns)
    rows = [["line", "status", "label", "prediction", "queries", config.norm, "changes"]]
    changed = [[*map(as_text, text.names), "attacked_line", "new_prediction", "changed_columns"]]
    for row, record, verdict in zip(text.rows, records, verdicts, strict=True):
        old, new = dict(zip(text.names, row.cells, strict=True)), verdict["changes"]
        words = "; ".join(f"{name}: {old[name]} -> {value}" for name, value in new.items())
        size = f"{record.distortion:.6g}" if record.history else ""
        outcome = [record.status, record.label, record.prediction, record.queries, size, words]
        rows.append(list(map(as_text, [row.line, *outcome])))
        if record.status == "success":
            numbers = {name: as_number(old[name], text.decimal or ".") for name in numeric}
            cells = old | {name: n for name, n in numbers.items() if n is not None} | new
            extras = [row.line, record.prediction, "; ".join(new)]
            changed.append(list(map(as_text, [*cells.values(), *extras])))
    workdir.write_bytes(ROWS, to_csv(rows))
    workdir.write_bytes(CHANGED, to_csv(changed))
    summary = summarize(records)
    workdir.write_results({"summary": summary})

    attacked, used = summary["success"] + summary["failure"], summary["feedback"]
    print(f"Fooled the model on {summary['success']} of {attacked} row(s), by its {used}.")
    if np.isfinite(median := summary["median_distortion"]):
        print(f"Median {norm_in_words(config.norm)} distortion {median:.3g}, in columns' ranges.")
    if summary["misclassified"]:
        print(f"Not attacked: {summary['misclassified']} misclassified from the start.")
    print(f"Changed rows: {workdir.path / CHANGED}")
