"""The package's layout and docstrings, read without running anything."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import zo_l2l_jax as zo

PACKAGE = Path(zo.__file__).parent
# Each may import only from those before it.
LAYERS = [
    "core",
    "inputs",
    "optimizers",
    "pretrained",
    "data",
    "tasks",
    "victims",
    "models",
    "minimization",
    "attacks",
    "meta",
    "runtime",
    "cli",
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_package_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    above = tuple(f"zo_l2l_jax.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    backwards = [
        f"{path.relative_to(PACKAGE)} imports {module}"
        for path in (PACKAGE / layer).rglob("*.py")
        for module in imported_modules(path)
        if f"{module}.".startswith(above)
    ]
    assert not backwards


def public_callables():
    for name in zo.__all__:
        exported = getattr(zo, name)
        if not (inspect.isclass(exported) and issubclass(exported, Exception)):
            yield name, exported
        if inspect.isclass(exported):
            for member, function in inspect.getmembers(exported, inspect.isroutine):
                is_ours = (getattr(function, "__module__", None) or "").startswith("zo_l2l_jax")
                if is_ours and not member.startswith("_") and function.__name__ != "<lambda>":
                    yield f"{name}.{member}", function


PUBLIC = dict(public_callables())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_describes_every_argument(name):
    function = PUBLIC[name]
    assert inspect.getdoc(function)
    # A class need not repeat what its bases describe.
    docstring = "\n".join(map(inspect.getdoc, getattr(function, "__mro__", [function])))
    entries = re.findall(r"^ {2,4}([*\w, ]+): \S", docstring, re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(entries)))
    arguments = {a for a in inspect.signature(function).parameters if not a.startswith("_")}
    assert not arguments - described - {"self"}
