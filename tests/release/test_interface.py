"""What a program or a command line written for an earlier release relies on. Additions are free."""

import importlib.util
import json
import re
from pathlib import Path

import pytest
from flax import traverse_util

import zo_l2l_jax as zo

from . import interface, scenarios
from .commands import run_groups
from .releases import FIRST, RELEASES, cases

ROOT = Path(__file__).parents[2]


def _names_with(part):
    return cases(
        lambda release: [n for n, entry in release.table("names").items() if part in entry]
    )


def _specs(release):
    """Each config by its name, and by the path that it had in the first release."""
    names = list(release.table("configs"))
    if release is not FIRST:
        return names
    variants = [
        "configs/mnist.py:paper",
        "configs/ablation.py:binary",
        "configs/victims.py:cifar10",
    ]
    return [*names, *(f"configs/{name}.py" for name in names if ":" not in name), *variants]


@pytest.mark.parametrize(("release", "name"), _names_with("parameters"), ids=str)
def test_released_calls_still_bind(release, name):
    released = release.table("names")[name]["parameters"]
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


@pytest.mark.parametrize(("release", "name"), _names_with("attributes"), ids=str)
def test_released_attributes_remain(release, name):
    released = release.table("names")[name]["attributes"]
    assert set(released) <= set(interface.attributes(interface.resolve(name)))


@pytest.mark.parametrize("name", scenarios.OPTIONS)
def test_pretrained_takes_the_released_names_and_options(name):
    assert isinstance(zo.pretrained(name, **scenarios.OPTIONS[name]), zo.Optimizer)


@pytest.mark.parametrize("release", RELEASES.values(), ids=str)
def test_released_names_are_exported(release):
    released = {name.split(".")[1] for name in release.table("names") if name.count(".") == 1}
    assert released <= set(zo.__all__)
    assert issubclass(zo.InputError, ValueError)


@pytest.mark.parametrize(
    "name", ["scripts.embed_digits", "scripts.picture_report", "benchmarks.own_cost"]
)
def test_the_commands_without_flags_remain(name):
    # They have no help to ask for, and running them would take minutes or rewrite files.
    assert '__name__ == "__main__"' in Path(importlib.util.find_spec(name).origin).read_text()


def _config_command(release, spec, folder):
    """Sets every released field, in a folder that holds the release's finished run of it."""
    released = release.table("configs")[spec.removeprefix("configs/").replace(".py", "")]
    config = traverse_util.unflatten_dict(released["fields"], sep=".")
    run = {"format_version": 1, "program": released["program"], "config": config}
    for name in ("run.json", "results.json"):
        (folder / name).write_text(json.dumps(run))
    fields = [f"--config.{field}={value}" for field, value in released["fields"].items()]
    return [f"experiments.{run['program']}", f"--config={spec}", f"--workdir={folder}", *fields]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """By `(release, spec)` for the configs, and by command for the help."""
    specs, commands = cases(_specs), sorted({name for _, name in cases(lambda each: each.commands)})
    configs = [_config_command(*case, tmp_path_factory.mktemp("run")) for case in specs]
    helps = [[[*command.split(), "--helpxml"]] for command in commands]
    of_configs, *of_helps = run_groups([configs, *helps])
    found = [*of_configs, *(each for [each] in of_helps)]
    return dict(zip([*specs, *commands], found, strict=True))


def test_released_configs_take_every_released_field(outcomes):
    for case in cases(_specs):
        assert outcomes[case].code == 0, (case, outcomes[case].output)
        assert "already holds this run" in outcomes[case].output, case


def test_released_commands_take_every_released_flag(outcomes):
    for _, (command, released) in cases(lambda release: release.table("flags").items()):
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
