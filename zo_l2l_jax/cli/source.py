"""What the runner and the report need of the inputs, be they images or a table's rows."""

import abc
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import zo_l2l_jax as zo
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.runtime.workdir import Workdir


class Comparison(NamedTuple):
    """An input before and after its attack, for the page.

    Attributes:
      original, perturbation, result: pictures as data URLs, or empty.
      gain: how much the perturbation is magnified around mid-grey.
      is_tiny: whether the pictures are better shown as sharp squares.
      changes: for other inputs, some of the `num_changed` places, with their old and new values.
    """

    original: str = ""
    perturbation: str = ""
    result: str = ""
    gain: float = 1.0
    is_tiny: bool = False
    num_changed: int = 0
    changes: Sequence[tuple[str, str, str]] = ()


class Source(abc.ABC):
    """The user's inputs, checked and ready for `zo.attack`.

    Attributes:
      program: the kind of run, as its folder stores it.
      noun: what one input is called.
      outputs: the files and folders that `save` and `write_tables` make.
      group_size: how many inputs go to one call of `zo.attack`.
      needs_whole_groups: whether a verdict depends on its group, so that a resumed run must repeat
        the group to give the same.
      path: the user's file or folder.
      names: each input's file, position or line.
      notes: what was assumed, for the user to check.
      has_labels: False if the labels are the model's own predictions.
      surrogate: the model whose gradients guide the attack, if any.
    """

    program: str
    noun: str
    outputs: tuple[str, ...]
    group_size: int
    needs_whole_groups = False
    path: Path
    names: Sequence[Any]
    notes: list[str]
    has_labels: bool
    surrogate: Adapter | None = None

    @abc.abstractmethod
    def fingerprint(self) -> str:
        """Tells a rerun from a run on changed files."""

    @abc.abstractmethod
    def arguments(self, group: range) -> dict[str, Any]:
        """The arguments of `zo.attack` that give it these inputs."""

    @abc.abstractmethod
    def save(self, record: Record, result: zo.AttackResult, i: int, workdir: Workdir) -> Record:
        """Keeps the success at position `i` of `result`, and returns its completed record."""

    @abc.abstractmethod
    def write_tables(self, records: dict[int, Record], workdir: Workdir) -> None:
        """Writes the CSV files. `records` are the finished ones, by position."""

    @abc.abstractmethod
    def compare(self, position: int, record: Record, folder: Path) -> Comparison:
        """What the page shows of one input. `folder` is the run's."""

    def class_name(self, label: Any) -> str:
        return label if isinstance(label, str) else f"class {label}"
