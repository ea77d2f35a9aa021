"""What a program or a command line written for release 0.1.0 relies on. Additions are free."""

import json
import re
from pathlib import Path

import pytest
from flax import traverse_util

import zo_l2l_jax as zo

from . import interface
from .commands import run_groups

ROOT = Path(__file__).parents[2]
NAMES, FLAGS, CONFIGS = (
    json.loads((Path(__file__).parent / "recorded" / f"{table}.json").read_text())
    for table in ("names", "flags", "configs")
)
# Each config by its name, and by its path too.
SPECS = [*CONFIGS, *(f"configs/{name}.py" for name in CONFIGS if ":" not in name)]
SPECS += ["configs/mnist.py:paper", "configs/ablation.py:binary", "configs/victims.py:cifar10"]


@pytest.mark.parametrize("name", [name for name in NAMES if "parameters" in NAMES[name]])
def test_released_calls_still_bind(name):
    released = NAMES[name]["parameters"]
    current = interface.parameters(interface.resolve(name))
    by_name = {each[0]: each for each in current}
    for position, (parameter, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in [each[1] for each in current]
            continue
        assert parameter in by_name
        if kind == "POSITIONAL_OR_KEYWORD":
            assert current[position][:2] == [parameter, kind]
        if default is not None:
            # No norm means the optimizer's own, and else L1.
            assert by_name[parameter][2] in (default, "None" if parameter == "norm" else default)
    required = {each[0] for each in current if each[2] is None and not each[1].startswith("VAR_")}
    assert required <= {each[0] for each in released}


@pytest.mark.parametrize("name", [name for name in NAMES if "attributes" in NAMES[name]])
def test_released_attributes_remain(name):
    assert set(NAMES[name]["attributes"]) <= set(interface.attributes(interface.resolve(name)))


def test_released_names_are_exported():
    released = {name.split(".")[1] for name in NAMES if name.count(".") == 1}
    assert released <= set(zo.__all__)
    assert issubclass(zo.InputError, ValueError)


def test_the_script_in_the_docs_remains():
    # Running it would rewrite the embedded digits.
    assert '__name__ == "__main__"' in (ROOT / "scripts/embed_digits.py").read_text()


def _config_command(spec, folder):
    """Sets every released field, in a folder that holds the release's finished run of it."""
    released = CONFIGS[spec.removeprefix("configs/").replace(".py", "")]
    config = traverse_util.unflatten_dict(released["fields"], sep=".")
    run = {"format_version": 1, "program": released["program"], "config": config}
    for name in ("run.json", "results.json"):
        (folder / name).write_text(json.dumps(run))
    fields = [f"--config.{field}={value}" for field, value in released["fields"].items()]
    return [f"experiments.{run['program']}", f"--config={spec}", f"--workdir={folder}", *fields]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    configs = [_config_command(spec, tmp_path_factory.mktemp("run")) for spec in SPECS]
    helps = [[[*command.split(), "--helpxml"]] for command in FLAGS]
    of_configs, *of_helps = run_groups(ROOT, [configs, *helps])
    return dict(zip([*SPECS, *FLAGS], [*of_configs, *(each for [each] in of_helps)], strict=True))


def test_released_configs_take_every_released_field(outcomes):
    for spec in SPECS:
        assert outcomes[spec].code == 0, (spec, outcomes[spec].output)
        assert "already holds this run" in outcomes[spec].output, spec


def test_released_commands_take_every_released_flag(outcomes):
    for command, released in FLAGS.items():
        output = outcomes[command].output
        missing = re.search(r"No module named '?(\w+)", output)
        is_ours = missing and (ROOT / missing[1]).exists()
        if missing and not is_ours and command.startswith("benchmarks."):
            continue  # The benchmarks extra is not installed.
        assert "<AllFlags>" in output, (command, output)
        current = interface.flags(output)
        for name, flag in released.items():
            where = f"{command} --{name}"
            assert name in current, where
            assert current[name]["default"] in (flag["default"], *[""] * (name == "norm")), where
            if choices := current[name]["choices"]:
                assert flag["choices"] and set(flag["choices"]) <= set(choices), where
            else:
                assert current[name]["type"] in (flag["type"], "string", "multi string"), where
