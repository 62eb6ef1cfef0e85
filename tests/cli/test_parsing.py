"""The plain parser reads a command line as Typer does, or leaves it to Typer."""

import random
from importlib import import_module

import pytest

from qdeim_cli.cli.main import COMMANDS
from qdeim_cli.cli.parsing import is_required, parse_plain, value_type
from qdeim_cli.cli.running import Command
from qdeim_cli.cli.typer_app import run_typer

VALUES = {bool: [], int: ["3", "-1", "0", "1_0"], float: ["1e-3", "-2", "inf"], str: ["a b", "-", "--json", "", "7"]}
ODD_WORDS = ["--", "-r5", "--rank=2", "--nothing", "extra", "-", "--threads", "-qq"]


def random_words(chance, parameters):
    groups = []
    for parameter in parameters:
        if chance.random() > (0.95 if is_required(parameter) else 0.15):
            continue
        for _ in range(chance.choice([1, 1, 1, 2])):
            values = VALUES[value_type(parameter)]
            if not parameter.option.flags:
                groups.append([f"file{len(groups)}"])
            elif values:
                groups.append([chance.choice(parameter.option.flags), chance.choice(values)])
            else:
                groups.append([chance.choice(parameter.option.flags)])
    if chance.random() < 0.3:
        groups.append([chance.choice(ODD_WORDS)])
    chance.shuffle(groups)
    return [word for group in groups for word in group]


@pytest.mark.parametrize("name", COMMANDS)
def test_both_parsers_agree(monkeypatch, name):
    command = import_module(f"qdeim_cli.cli.{name}").COMMAND
    calls = []

    def record(self, given, arguments):
        calls.append(given)
        return 0

    monkeypatch.setattr(Command, "run", record)
    chance = random.Random(0)
    for _ in range(60):
        words = random_words(chance, command.parameters)
        plain = parse_plain(command.parameters, words)
        if plain is not None:
            assert run_typer({name: command}, [name, *words]) == 0, words
            assert plain == {key: None if value == [] else value for key, value in calls[-1].items()}, words
    assert len(calls) > 10
