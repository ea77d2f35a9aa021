"""The user's `rules`, read and checked. See docs/tables.md for what they mean."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from zo_l2l_jax.core.errors import InputError

DIRECTIONS = {None: 0, "up": 1, "down": -1}


@dataclasses.dataclass(frozen=True)
class Rule:
    """How one column, or one group of one-hot columns, may change."""

    direction: str | None = None
    step: float | None = None
    cost: float = 1
    one_hot: Any = None
    drop_first: bool = False
    derive: Callable[[Any], Any] | None = None


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value is not True and 0 < float(value) < math.inf


def _is_listing(value: Any) -> bool:
    is_ordered = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return is_ordered and len(value) > 0


# For each key of a rule: the test of its value, and what that test wants.
_KEYS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "direction": (lambda value: isinstance(value, str) and value in DIRECTIONS, "'up' or 'down'"),
    "step": (_is_positive, "a number above 0"),
    "cost": (_is_positive, "a finite number above 0"),
    "one_hot": (_is_listing, "a list of columns"),
    "drop_first": (lambda value: isinstance(value, bool), "true or false"),
    "derive": (callable, "a function of a DataFrame"),
}


def read_rules(rules: Any) -> dict[Any, Rule]:
    """Checks all that can be checked without the table."""
    if rules is None:
        return {}
    if not isinstance(rules, Mapping):
        raise InputError(
            f"rules is a {type(rules).__name__}. Give a rule for each column, such as "
            "{'age': {'direction': 'up'}}."
        )
    read = {name: _read_rule(name, given) for name, given in rules.items()}
    grouped = set()
    for name, rule in read.items():
        for column in rule.one_hot or ():
            if column in read or column in grouped:
                raise InputError(
                    f"The column {column!r} of the one-hot group {name!r} is named twice in the "
                    "rules. Name it only in its group, which can take a cost and a direction."
                )
            grouped.add(column)
    return read


def _read_rule(name: Any, given: Any) -> Rule:
    keys = ", ".join(_KEYS)
    if not isinstance(given, Mapping):
        raise InputError(f"The rule for {name!r} is {given!r:.80}. Give a dict with any of {keys}.")
    given = {key: value for key, value in given.items() if value is not None}
    for key, value in given.items():
        if key not in _KEYS:
            raise InputError(f"The rule for {name!r} has the key {key!r}. Use only {keys}.")
        is_valid, wanted = _KEYS[key]
        if not is_valid(value):
            raise InputError(f"The rule for {name!r} has the {key} {value!r:.80}. Give {wanted}.")
    if "derive" in given and len(given) > 1:
        raise InputError(
            f"The column {name!r} is derived, so it can have no other rule. Put rules on the "
            "columns that it is computed from."
        )
    if "one_hot" in given:
        given["one_hot"] = tuple(given["one_hot"])
    elif "drop_first" in given:
        raise InputError(f"The rule for {name!r} has drop_first. Add one_hot, or leave it out.")
    return Rule(**given)
