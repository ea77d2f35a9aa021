"""Every way to ask for help."""

from tests.release.commands import run_groups

OF_A_MODEL = ["--model:", "--images:", "--table:", "--epsilon:", "--workdir:", "--config=mnist"]
EXPECTED = {
    "--help": ["attack", "reproduce"],
    "help": ["attack", "reproduce"],
    "attack --help": OF_A_MODEL,
    "attack -h": OF_A_MODEL,
    "attack --helpfull": OF_A_MODEL,
    "attack --model=m.onnx --norm=l7 -?": OF_A_MODEL,
    "help attack": OF_A_MODEL,
    "attack --config=mnist --help": ["--config:", "--workdir:", "distributed:"],
}


def test_help_lists_the_flags_and_exits_with_0():
    groups = [[["experiments.cli", *command.split()]] for command in EXPECTED]
    for command, [outcome] in zip(EXPECTED, run_groups(groups), strict=True):
        assert outcome.code == 0, (command, outcome.output)
        assert all(text in outcome.output for text in EXPECTED[command]), (command, outcome.output)
