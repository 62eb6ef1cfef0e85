import io
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from qdeim_cli.cli.main import main
from qdeim_cli.search.kernel import PATHS

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@dataclass
class Finished:
    code: int
    data: bytes
    err: str

    @property
    def out(self):
        return self.data.decode()


class Command:
    """The real command line, run in this process."""

    def run(self, *arguments, stdin=b""):
        streams = [io.TextIOWrapper(io.BytesIO(data), write_through=True) for data in (stdin, b"", b"")]
        with patch.multiple(sys, stdin=streams[0], stdout=streams[1], stderr=streams[2]):
            code = main([str(argument) for argument in arguments])
        return Finished(code, streams[1].buffer.getvalue(), streams[2].buffer.getvalue().decode())

    def __call__(self, *arguments, stdin=b""):
        finished = self.run(*arguments, stdin=stdin)
        assert finished.code == 0, finished.err
        return finished

    def json(self, *arguments, stdin=b""):
        return json.loads(self(*arguments, "--json", stdin=stdin).out, parse_constant=pytest.fail)

    def refuses(self, *arguments, code=1, stdin=b""):
        """The message of a run that must fail cleanly and change no file name."""
        before = sorted(os.listdir())
        finished = self.run(*arguments, stdin=stdin)
        assert finished.code == code, finished.err
        assert "internal error" not in finished.err
        assert code == 2 or finished.err.count("qdeim: error") == 1
        assert sorted(os.listdir()) == before
        return finished.err


@pytest.fixture
def qdeim(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture(autouse=True, scope="session")
def installed_commands_on_path():
    with patch.dict(os.environ, PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"):
        yield


@pytest.fixture(params=PATHS)
def kernel_path(request, monkeypatch):
    monkeypatch.setenv("QDEIM_KERNEL", request.param)
    return request.param


@pytest.fixture
def unvalidated(monkeypatch):
    """Have `project` give the estimate's own deviations, as it does for a model that cannot be validated."""
    monkeypatch.setattr("qdeim_cli.jobs.project.find_obstacle", lambda engine, model: "this is a test")
