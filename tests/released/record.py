"""Run the released programs and keep what they give.

`python -m tests.released.record` adds the programs and files that are new. Run it with the package of the release.
"""

import dataclasses
import inspect
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray

import qdeim_cli

from ..conftest import Command

HERE = Path(__file__).resolve().parent
PICTURES = {".png": b"\x89PNG", ".pdf": b"%PDF", ".svg": b"<?xml"}
UNDOCUMENTED = {"model", "maps"}  # fields that hold internal objects; `to_xarray` is their public form


def programs(name):
    return [line for line in (HERE / name).read_text().splitlines() if not line.startswith("#")]


def plain(value):
    """Turn a result into the types of JSON."""
    if dataclasses.is_dataclass(value):
        public = {name: item for name, item in vars(value).items() if name not in UNDOCUMENTED}
        return {"type": type(value).__name__} | plain(public)
    if isinstance(value, xarray.Dataset):
        return {"attributes": plain(value.attrs), "variables": plain(dict(value.variables))}
    if isinstance(value, xarray.Variable):
        values = value.values
        if values.dtype.kind == "M":
            values = np.datetime_as_string(values, unit="s")
        return plain({"dimensions": value.dims, "attributes": value.attrs, "values": values})
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, bytes):
        return value.decode()
    return value


def parameters(function):
    """Give each parameter's default, and its position if a caller can rely on one."""
    found = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        found[parameter.name] = {}
        if parameter.kind is not parameter.KEYWORD_ONLY:
            found[parameter.name]["position"] = position
        if parameter.default is not parameter.empty:
            found[parameter.name]["default"] = parameter.default
    return found


def fields(result_type):
    """List a result's public fields, as keys, so that a later release may add more."""
    return {field.name: True for field in dataclasses.fields(result_type) if field.name not in UNDOCUMENTED}


def flags(command):
    """List the flags that a command's help defines, as keys."""
    definitions = re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)", Command()(command, "--help").out, re.MULTILINE)
    return {flag: True for definition in definitions for flag in definition.split(", ")}


def run_command(line):
    line, _, piped = line.partition(" < ")
    arguments = shlex.split(line)
    stdin = Path(piped).read_bytes() if piped else b""
    if piped or "--mpi" in arguments:  # the others are spared the start of a process
        process = subprocess.run([sys.executable, "-m", "qdeim_cli", *arguments], input=stdin, capture_output=True)
        code, stdout = process.returncode, process.stdout
    else:
        finished = Command().run(*arguments)
        code, stdout = finished.code, finished.data

    if stdout.startswith(b"\x93NUMPY"):
        product = np.load(io.BytesIO(stdout)).tolist()
    elif stdout and "--json" in arguments:
        product = json.loads(stdout)
    else:
        product = stdout.decode()
    return {"exit": code, "stdout": product}


def run_call(line):
    names = {name: np.load(f"{name}.npy") for name in "XYUSw"}
    names |= {"q": qdeim_cli, "np": np, "xarray": xarray, "parameters": parameters, "fields": fields, "flags": flags}
    try:
        with warnings.catch_warnings(action="ignore"):
            return plain(eval(line, names))
    except qdeim_cli.QdeimError as error:
        kinds = (qdeim_cli.UsageError, qdeim_cli.ConstantNotMet, ValueError)
        return {"raises": [isinstance(error, kind) for kind in kinds], "result": plain(getattr(error, "result", None))}


def run_all():
    """Run every program in the current folder, which gets the inputs and then the outputs."""
    shutil.copytree(HERE / "inputs", ".", dirs_exist_ok=True)
    commands = {line: run_command(line) for line in programs("commands.txt")}
    return commands | {line: run_call(line) for line in programs("calls.txt")}


def main():
    record = HERE / "results.json"
    results = json.loads(record.read_text())
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for program, result in run_all().items():
            results.setdefault(program, result)
        for path in Path().iterdir():
            known = (HERE / "inputs" / path).exists() or (HERE / "stored" / path).exists()
            if not known and path.suffix not in PICTURES:
                shutil.move(path, HERE / "stored")
    lines = (f"{json.dumps(line)}: {json.dumps(result)}" for line, result in results.items())
    record.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
