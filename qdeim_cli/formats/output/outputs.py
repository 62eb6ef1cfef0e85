"""All outputs of a run, as one transaction: reserved before the work, drafted during it, published at its end."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...engine.team import Team
from ...errors import QdeimError, UsageError
from ..address import STREAM, Address, possible_addresses
from ..catalogue import FORMATS, NETCDF, NPY, OPAQUE, TEXT, TIME_TABLE, Format, imported
from .atomic import Drafts, signals_deferred
from .locks import exclusively
from .sinks import FileSink, writing
from .target import Target, is_stream
from .writer import ArrayRequest, Writer

Destination = str | os.PathLike[str]

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", "")

_COPY_BYTES = 1 << 20
_FORMAT_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
_CONTAINER_BY_SUFFIX = {suffix: kind for suffix, kind in _FORMAT_BY_SUFFIX.items() if kind.container}


class _OutputFile(NamedTuple):
    """A file or stream that one or more outputs go to."""

    path: str  # as the user spelled it
    writer: Writer


def _suffix(path: str) -> str:
    return Path(path).suffix.lower()


def _split_off_name(text: str) -> Address:
    """Read the text as PATH:NAME if no such file exists and PATH has a known suffix, and otherwise as a path."""
    if not os.path.exists(text):
        _whole_path, *with_names = possible_addresses(text)
        for address in with_names:
            if _suffix(address.path) in _FORMAT_BY_SUFFIX:
                return address
    return Address(text)


def _parse(destination: Destination) -> Address:
    """Parse and check the address of an output."""
    text = os.fspath(destination)
    if not text:
        raise UsageError("an output path is empty")
    address = _split_off_name(text)
    if address.name and _suffix(address.path) not in _CONTAINER_BY_SUFFIX:
        raise UsageError(f"{text}: only {', '.join(_CONTAINER_BY_SUFFIX)} hold named arrays")
    if address.name and {"", ".", ".."} & set(address.name.split("/")):
        raise UsageError(f"{text}: '{address.name}' is not a valid array name")
    return address


class Outputs:
    """The outputs of one run. `array`, `field`, `bundle` and `file` each reserve one; `commit` publishes them all."""

    def __init__(self, team: Team, provenance: Mapping[str, str], stdout: BinaryIO | None = None) -> None:
        self.team = team
        self.sinks: list[FileSink] = []
        self.provenance = dict(provenance)  # attributes for the formats that have any
        self._stdout = stdout
        self._reserved: list[Address] = []
        self._superseding: Address | None = None
        self._files: dict[str, _OutputFile] = {}  # by real path
        self._turn: ExitStack | None = None  # the locks that an update holds for the whole run

    def array(self, destination: Destination | None, default_name: str, text_by_default: bool = False) -> Target | None:
        """Reserve an output for one array. Its suffix tells the format; a stream gets .npy unless `text_by_default`."""
        if destination is None:
            return None
        address = _parse(destination)
        kind = _FORMAT_BY_SUFFIX.get(_suffix(address.path))
        if kind is None and not text_by_default and not is_stream(address.path):
            raise UsageError(f"{address}: the extension tells the format; use one of {', '.join(_FORMAT_BY_SUFFIX)}")
        self._claim(address)
        if kind is None:
            kind = TEXT if text_by_default else NPY
        return self._make_target(address, kind, address.name or default_name, adds=True)

    def field(self, destination: Destination | None, default_name: str) -> Target | None:
        """Reserve an output for an array of n rows, which may also be named .nc and then keeps its layout."""
        if destination is None or _suffix(os.fspath(destination)) != ".nc":
            return self.array(destination, default_name)
        address = _parse(destination)
        self._claim(address)
        return self._make_target(address, NETCDF, "", adds=False)

    def time_table(self, destination: Destination | None) -> Target | None:
        """Reserve an output for fields as text, with a line for each time."""
        if destination is None:
            return None
        address = _parse(destination)
        if _suffix(address.path) not in TABLE_SUFFIXES:
            raise UsageError(f"{address}: the table is text; name it .csv or .tsv")
        if self.team.size > 1 and is_stream(address.path):
            raise UsageError("ranks cannot share standard output or a pipe; with --mpi, give the table a file")
        self._claim(address)
        return replace(self._make_target(address, TIME_TABLE, "", adds=False), is_time_table=True)

    def record(self, destination: Destination | None, default_name: str) -> Target | None:
        """Reserve an output for snapshots, as `field` does, but make a time table of a .csv or .tsv."""
        if destination is not None and _suffix(os.fspath(destination)) in (".csv", ".tsv"):
            return self.time_table(destination)
        return self.field(destination, default_name)

    def bundle(self, destination: Destination, names: Sequence[str]) -> dict[str, Target]:
        """Reserve arrays that belong together. They replace the container, or with `PATH:GROUP` go into that group."""
        address = _parse(destination)
        if _suffix(address.path) not in _CONTAINER_BY_SUFFIX:
            raise UsageError(f"{address}: several arrays need a container: {', '.join(_CONTAINER_BY_SUFFIX)}")
        self._claim(address)
        kind = _CONTAINER_BY_SUFFIX[_suffix(address.path)]
        targets = {}
        for name in names:
            full_name = f"{address.name}/{name}".lstrip("/")
            targets[name] = self._make_target(address, kind, full_name, adds=bool(address.name))
        return targets

    def file(self, destination: Destination) -> Target:
        """Reserve an output that holds no array, such as a plot."""
        address = Address(os.fspath(destination))
        self._claim(address)
        return self._make_target(address, OPAQUE, "", adds=False)

    def _claim(self, address: Address) -> None:
        """Note an output's address, and refuse it if another output has it."""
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
        """Let an output supersede this input, which must not have been opened yet. All ranks call this.

        Runs that do so take turns, from here until they have published. Otherwise one would undo the other's work.
        """
        if self._superseding or is_stream(output.path) or os.path.realpath(output.path) != os.path.realpath(source):
            return
        self._superseding = output
        self._turn = ExitStack()
        _lock(self._list_datasets(), self._turn)
        self.team.barrier()  # only the leading rank has files to lock

    def _list_datasets(self) -> list[_OutputFile]:
        return [file for file in self._files.values() if file.writer.format is NETCDF and not is_stream(file.path)]

    def protect(self, source: Address) -> None:
        """Refuse the run if an output could replace this input."""
        file = source
        if source.path == STREAM:
            file = Address("/dev/stdin", source.name)  # it may be a redirected file
        for address in self._reserved:
            if not is_stream(address.path) and address != self._superseding and address.overlaps(file):
                raise _replaces_input(address, source)
        for output in self._files.values():
            alias = output.writer.find_alias(file)
            if alias:
                raise _replaces_input(Address(output.path, alias), source)

    def _make_target(self, address: Address, kind: Format, name: str, adds: bool) -> Target:
        """Check that the array `name` can be stored. `adds`: the arrays that a container already holds must stay."""
        if not self.team.leads:
            return Target(self.team, self.sinks, address, name, None)
        request = ArrayRequest(name, explicit=bool(address.name))
        with writing(str(address)):
            writer = self._open_writer(address, kind)
            writer.adds = adds and kind.container
            writer.suffix = _suffix(address.path)
            writer.check(request.name, request.explicit)
            writer.requests.append(request)
        return Target(self.team, self.sinks, address, name, writer)

    def _open_writer(self, address: Address, kind: Format) -> Writer:
        """Return the writer of an address's file. The first output to a file creates it, and its draft folder."""
        streams = is_stream(address.path)
        if streams:
            key = f"stream {len(self._files)}"
            target = Path(tempfile.gettempdir(), f"stream{_suffix(address.path)}")
        else:
            key = os.path.realpath(address.path)
            target = Path(key)
        if key in self._files:
            return self._files[key].writer

        if not target.parent.is_dir():
            raise QdeimError(f"{address}: the folder {os.path.dirname(address.path)} does not exist")
        if not streams and target.exists() and not os.access(target, os.W_OK):
            raise QdeimError(f"{address}: is write-protected")
        drafts = Drafts(target)
        if streams:
            target = drafts.folder / target.name
        writer: Writer = imported(kind.writer)(kind, target, drafts, self.provenance)
        self._files[key] = _OutputFile(address.path, writer)  # first, so that `discard` finds the folder
        drafts.open()
        return writer

    def commit(self) -> None:
        """Finish all drafts, then publish the files together, and last copy to the streams."""
        for sink in self.sinks:
            sink.finish()
        self.team.barrier()
        files = [self._files[key] for key in sorted(self._files)]
        with ExitStack() as locks:
            # All runs lock in the same order, so that no two wait for each other.
            if self._turn is None:
                _lock(self._list_datasets(), locks)
            _lock([file for file in files if file.writer.format.container], locks)
            for file in files:
                _finish_draft(file)
            with signals_deferred():
                for file in files:
                    if not is_stream(file.path):
                        with writing(file.path):
                            file.writer.publish()
        self._end_turn()
        for file in files:
            if is_stream(file.path):
                self._copy_to_stream(file.writer.draft, file.path)
        self.team.barrier()

    def _end_turn(self) -> None:
        if self._turn is not None:
            self._turn.close()

    def _copy_to_stream(self, draft: Path, path: str) -> None:
        """Copy a finished draft to standard output, a device or a pipe."""
        with writing(path), ExitStack() as opened:
            # Without a buffer, closing cannot wait for a reader after a signal.
            stream = self._stdout if path == STREAM else opened.enter_context(open(path, "ab", buffering=0))
            assert stream
            with open(draft, "rb") as source:
                while data := source.read(_COPY_BYTES):
                    _write_all(stream, data)
            stream.flush()

    def discard(self) -> None:
        """Close all sinks and remove the drafts. What was published stays."""
        with signals_deferred():
            for sink in self.sinks:
                with suppress(OSError):  # NFS reports a failed write once more
                    sink.close()
            for file in self._files.values():
                file.writer.drafts.close()
            self._end_turn()


def _replaces_input(output: Address, source: Address) -> QdeimError:
    return QdeimError(f"{output}: this output could replace the input {source}; use another path or :NAME")


def _write_all(stream: BinaryIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[stream.write(rest) :]


def _lock(files: list[_OutputFile], locks: ExitStack) -> None:
    """Lock the place of each file once, in the order of their paths."""
    user_paths = {file.writer.locked: file.path for file in files}
    for place in sorted(user_paths):
        with writing(user_paths[place]):
            locks.enter_context(exclusively(place))


def _finish_draft(file: _OutputFile) -> None:
    """Make a draft ready to be published."""
    writer = file.writer
    with writing(file.path):
        for request in writer.requests:  # again, since the target may have changed during the work
            writer.check(request.name, request.explicit)
        writer.finish()
        if not is_stream(file.path):
            writer.secure()
