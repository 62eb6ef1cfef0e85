"""Imports point one way, and every public function documents itself."""

import ast
import doctest
import importlib.util
import inspect
from pathlib import Path

import pytest

import qdeim_cli

PACKAGE = Path(qdeim_cli.__file__).parent
EVERYWHERE = {"errors", "option", "version"}
MATHEMATICS = {"decomposition", "selection", "approximation", "reduction", "filling"}
BASE = {"engine", "linalg"}
MAY_IMPORT = {
    "engine": set(),
    "linalg": {"engine"},
    "preprocessing": BASE,
    "filling": {*BASE, "preprocessing"},
    "search": BASE,
    "decomposition": {*BASE, "preprocessing"},
    "approximation": {*BASE, "preprocessing"},
    "selection": {*BASE, "search", "approximation"},
    "reduction": {*BASE, "preprocessing", "decomposition", "approximation"},
    "formats": BASE,
    "fields": {*BASE, "preprocessing", "formats"},
    "results": {*BASE, "formats", "fields"},
    "model": {*BASE, "preprocessing", "formats", "fields", "results", *(MATHEMATICS - {"selection"})},
    "plots": {*BASE, "formats", "fields", "model"},
    "jobs": {*BASE, "preprocessing", "formats", "fields", "results", "model", "plots", *MATHEMATICS},
    "cli": {"engine", "search", "jobs"},
}
FUNCTIONS = [name for name in qdeim_cli.__all__ if inspect.isfunction(getattr(qdeim_cli, name))]


def imported_rooms(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            source = "." * node.level + (node.module or "") if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                parts = f"{source and importlib.util.resolve_name(source, package)}.{alias.name}".strip(".").split(".")
                if parts[0] == PACKAGE.name:
                    yield parts[1]


@pytest.mark.parametrize("room", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_imports_point_one_way(room):
    for path in (PACKAGE / room).rglob("*.py"):
        assert set(imported_rooms(path)) <= {room, *EVERYWHERE, *MAY_IMPORT[room]}, path
    assert list((Path(__file__).parent / room).glob("test_*.py"))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_explains_everything_and_its_example_runs(qdeim, name):
    function = getattr(qdeim_cli, name)
    for part in ("Returns\n", "Raises\n", *(f"{parameter} : " for parameter in inspect.signature(function).parameters)):
        assert f"\n{part}" in function.__doc__
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 2
    assert not failed
