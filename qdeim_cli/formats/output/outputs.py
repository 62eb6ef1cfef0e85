"""All outputs of a run, as one transaction: reserved before the work, drafted during it, published at its end."""

import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from ...engine.team import Team
from ...errors import QdeimError, UsageError
from ..address import STREAM, Address, readings
from ..catalogue import FORMATS, NETCDF, NPY, OPAQUE, TEXT, Format, imported
from .atomic import Drafts, exclusively, signals_deferred
from .sinks import FileSink, writing
from .target import Target, is_stream
from .writer import Writer

Destination = str | os.PathLike[str]

_WRITERS = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
_CONTAINERS = {suffix: kind for suffix, kind in _WRITERS.items() if kind.container}


def _suffix(path: str) -> str:
    return Path(path).suffix.lower()


def _parse(destination: Destination) -> Address:
    text = os.fspath(destination)
    if not text:
        raise UsageError("an output path is empty")
    named = [] if os.path.exists(text) else list(readings(text))[1:]
    address = next((address for address in named if _suffix(address.path) in _WRITERS), Address(text))
    if address.name and _suffix(address.path) not in _CONTAINERS:
        raise UsageError(f"{text}: only {', '.join(_CONTAINERS)} hold named arrays")
    if address.name and {"", ".", ".."} & set(address.name.split("/")):
        raise UsageError(f"{text}: '{address.name}' is not a valid array name")
    return address


class Outputs:
    def __init__(self, team: Team, provenance: Mapping[str, str], stdout: BinaryIO | None = None) -> None:
        self.team = team
        self.sinks: list[FileSink] = []
        self.provenance = dict(provenance)  # attributes for the formats that have any
        self._stdout = stdout
        self._reserved: list[Address] = []
        self._superseding: Address | None = None
        self._writers: dict[str, tuple[str, Writer]] = {}  # by real path, with the user's spelling

    def array(self, destination: Destination | None, default_name: str, text_by_default: bool = False) -> Target | None:
        if destination is None:
            return None
        address = _parse(destination)
        kind = _WRITERS.get(_suffix(address.path))
        if kind is None and not text_by_default and not is_stream(address.path):
            raise UsageError(f"{address}: the extension tells the format; use one of {', '.join(_WRITERS)}")
        self._claim(address)
        return self._target(address, kind or (TEXT if text_by_default else NPY), address.name or default_name, True)

    def field(self, destination: Destination | None, default_name: str) -> Target | None:
        """An array of n rows, which may also be named .nc and then keeps its layout."""
        if destination is None or _suffix(os.fspath(destination)) != ".nc":
            return self.array(destination, default_name)
        self._claim(address := _parse(destination))
        return self._target(address, NETCDF, "", False)

    def bundle(self, destination: Destination, names: Sequence[str]) -> dict[str, Target]:
        """Arrays that belong together. They replace the container, or with `PATH:GROUP` go into that group."""
        address = _parse(destination)
        if _suffix(address.path) not in _CONTAINERS:
            raise UsageError(f"{address}: several arrays need a container: {', '.join(_CONTAINERS)}")
        self._claim(address)
        kind = _CONTAINERS[_suffix(address.path)]
        return {
            name: self._target(address, kind, f"{address.name}/{name}".lstrip("/"), bool(address.name))
            for name in names
        }

    def file(self, destination: Destination) -> Target:
        address = Address(os.fspath(destination))
        self._claim(address)
        return self._target(address, OPAQUE, "", False)

    def _claim(self, address: Address) -> None:
        if address.path == STREAM and self._stdout is None:
            raise UsageError(
                "standard output cannot take a matrix here: it is a terminal, or carries --json; give a file"
            )
        for other in self._reserved:
            if address.path == other.path == STREAM:
                raise QdeimError("standard output can take only one result, and -o goes there by default; give a file")
            if address.overlaps(other) and address.path != os.devnull:
                raise QdeimError(f"{address}: clashes with the output {other}; give each its own path or :NAME")
        self._reserved.append(address)

    def may_replace(self, output: Address, source: str) -> None:
        """For an output that supersedes this input, and is published only once that has been read."""
        if os.path.realpath(output.path) == os.path.realpath(source):
            self._superseding = output

    def protect(self, source: Address) -> None:
        file = Address("/dev/stdin", source.name) if source.path == STREAM else source  # it may be a redirected file
        for address in self._reserved:
            if not is_stream(address.path) and address != self._superseding and address.overlaps(file):
                raise QdeimError(f"{address}: this output could replace the input {source}; use another path or :NAME")

    def _target(self, address: Address, kind: Format, name: str, adds: bool) -> Target:
        if not self.team.leads:
            return Target(self.team, self.sinks, address, name, None)
        stream = is_stream(address.path)
        key = f"stream {len(self._writers)}" if stream else os.path.realpath(address.path)
        with writing(str(address)):
            if key not in self._writers:
                target = Path(tempfile.gettempdir(), f"stream{_suffix(address.path)}") if stream else Path(key)
                if not target.parent.is_dir():
                    raise QdeimError(f"{address}: the folder {os.path.dirname(address.path)} does not exist")
                if not stream and target.exists() and not os.access(target, os.W_OK):
                    raise QdeimError(f"{address}: is write-protected")
                drafts = Drafts(target)
                target = drafts.folder / target.name if stream else target
                self._writers[key] = address.path, imported(kind.writer)(kind, target, drafts, self.provenance)
                drafts.open()
            writer = self._writers[key][1]
            writer.adds = adds and kind.container
            writer.suffix = _suffix(address.path)
            writer.check(name, bool(address.name))
            writer.requests.append((name, bool(address.name)))
        return Target(self.team, self.sinks, address, name, writer)

    def commit(self) -> None:
        for sink in self.sinks:
            sink.finish()
        self.team.barrier()
        writers = [self._writers[key] for key in sorted(self._writers)]
        with ExitStack() as locks:
            for place, path in sorted(
                {writer.locked: path for path, writer in writers if writer.format.container}.items()
            ):
                with writing(path):
                    locks.enter_context(exclusively(place))
            for path, writer in writers:
                with writing(path):
                    for request in writer.requests:  # again, since the target may have changed during the work
                        writer.check(*request)
                    writer.finish()
                    if not is_stream(path):
                        writer.secure()
            with signals_deferred():
                for path, writer in writers:
                    if not is_stream(path):
                        with writing(path):
                            writer.publish()
        for path, writer in writers:
            if is_stream(path):
                self._pour(writer.draft, path)
        self.team.barrier()

    def _pour(self, draft: Path, path: str) -> None:
        with writing(path), ExitStack() as files:
            stream = self._stdout if path == STREAM else files.enter_context(open(path, "ab"))
            assert stream
            shutil.copyfileobj(files.enter_context(open(draft, "rb")), stream, 1 << 20)
            stream.flush()

    def discard(self) -> None:
        with signals_deferred():
            for sink in self.sinks:
                with suppress(OSError):  # NFS reports a failed write once more
                    sink.close()
            for _, writer in self._writers.values():
                writer.drafts.close()
