"""The file of `--rules`: the `rules` of `zo.attack` in TOML, with functions given by name."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.csv_text import read_text
from zo_l2l_jax.data.table_csv import TextTable
from zo_l2l_jax.models.importing import load_object, source_files


class RulesFile(NamedTuple):
    """`files` are all that decide the rules: this one, and the code of its functions."""

    rules: dict[str, Any]
    files: list[Path]


def read_rules_file(path: Path, text: TextTable) -> RulesFile:
    """Gives columns the names that they have in `text`. The table checks the rest."""
    try:
        written = tomllib.loads(read_text(path, "rules"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is no TOML: {error}. Write lines like age = {{direction = "up"}}, with quotes '
            "around text and around names with spaces."
        ) from None
    if not written:
        raise InputError(f"{path} has no rules. Add some, or leave out --rules.")
    rules, files, asker = {}, [path], str(path)
    for name, rule in written.items():
        if not (isinstance(rule, dict) and rule):
            raise InputError(f"{path}: {name} is no rule. Write one like {name} = {{cost = 2}}.")
        if "one_hot" not in rule:
            name = text.find(name, asker)
        elif isinstance(rule["one_hot"], list):
            rule["one_hot"] = [text.find(str(each), asker) for each in rule["one_hot"]]
        if "derive" in rule:
            files += source_files(spec := str(rule["derive"]))
            rule["derive"] = load_object(spec)
        if name in rules:
            raise InputError(f"{path} has two rules for the column {name!r}. Join them.")
        rules[name] = rule
    return RulesFile(rules, files)
