"""An XDMF file's tree, with its includes and references followed."""

import os
import re
from collections.abc import Callable, Iterable
from xml.etree.ElementTree import Element

from ....errors import QdeimError
from ...address import Address
from ...entry import reading
from ...files import Files
from ..markup import parse_xml

DEEPEST = 32  # of includes, references, grids or data items within each other
_STEP = re.compile(r"(//?)([\w:*]+)((?:\[[^\]]*\])*)")
_EQUALS = re.compile(r"""@(\w+)\s*=\s*(["'])([^"']*)\2""")


def setting(element: Element, *names: str, default: str = "") -> str:
    """The first of these attributes that is there, in lower case. Many have an older name too."""
    return next((element.attrib[name] for name in names if name in element.attrib), default).strip().lower()


def extents(text: str) -> tuple[int, ...]:
    found = tuple(map(int, text.split()))
    if min(found, default=0) < 0:
        raise ValueError(f"'{text}' has a negative size")
    return found


class Document:
    def __init__(self, path: str, files: Files) -> None:
        self.path, self.files = path, files
        self._tops: dict[str, Element] = {}
        self._homes: dict[Element, str] = {}
        self._expanded: dict[Element, list[Element]] = {}
        self._selected: dict[tuple[Element, str, bool], list[Element]] = {}
        self._beside: dict[tuple[str, str], str] = {}
        self._top = self._load(path)
        self.root = self._top[0]

    @property
    def size(self) -> int:
        """The number of elements in the files that were read so far."""
        return len(self._homes)

    def elements(self, tag: str) -> list[Element]:
        return [element for element in self._homes if element.tag == tag]

    def children(self, element: Element, tag: str) -> list[Element]:
        return [self._referent(child) for child in self._included(element) if child.tag == tag]

    def beside(self, element: Element, name: str) -> str:
        """The file that an element names. It counts as an input, and may be absent."""
        home = self._homes[element]
        if (home, name) not in self._beside:
            folders = [os.path.dirname(str(path)) for path in (home, self.path)]
            paths = [os.path.join(folder, name) for folder in folders]
            if os.path.isabs(name):  # the run may have been moved
                paths.append(os.path.join(folders[0], os.path.basename(name)))
            self._beside[home, name] = path = next(filter(os.path.exists, paths), paths[0])
            self.files.opened(Address(path))
        return self._beside[home, name]

    def existing(self, element: Element, name: str) -> str:
        if not os.path.isfile(path := self.beside(element, name)):
            raise QdeimError(
                f"{self.path}: needs {path}, which is missing or no regular file; "
                "restore it, or leave its steps out with --slice"
            )
        return path

    def endless(self) -> QdeimError:
        return QdeimError(f"{self.path}: its includes or references form a cycle, or multiply; write them out in place")

    def _load(self, path: str) -> Element:
        """The parent of a file's root, at which paths start."""
        if (key := os.path.realpath(path)) not in self._tops:
            self.files.require_room(path, 12 * os.path.getsize(path), "keep its arrays in HDF5")
            with reading(path), open(path, "rb") as stream:
                self._tops[key] = top = Element("")
                top.append(parse_xml(path, stream.read()))
            self._homes.update(dict.fromkeys(top.iter(), path))
        return self._tops[key]

    def _included(self, element: Element) -> list[Element]:
        if element not in self._expanded:
            found: list[Element] = []
            pending = [(child, 0) for child in reversed(element)]
            turn = 0
            while pending:
                (child, depth), turn = pending.pop(), turn + 1
                if depth > DEEPEST or turn + len(pending) > 4 * self.size + DEEPEST:
                    raise self.endless()
                if child.tag.rpartition(":")[2] == "include":
                    pending += [(target, depth + 1) for target in reversed(self._targets(child))]
                else:
                    found.append(child)
            self._expanded[element] = found
        return self._expanded[element]

    def _targets(self, include: Element) -> list[Element]:
        href, pointer = include.get("href"), include.get("xpointer", "").strip()
        if include.get("parse") == "text":
            raise QdeimError(f"{self.path}: includes {href} as text; write that text in place")
        top = self._load(self.existing(include, href) if href else self._homes[include])
        if match := re.fullmatch(r"element\((.*)\)", pointer):
            pointer = re.sub(r"\d+", r"*[\g<0>]", match[1])
        elif match := re.fullmatch(r"xpointer\((.*)\)", pointer, re.DOTALL):
            pointer = match[1]
        return self._select(top, pointer.strip() or "/*", expanded=False)

    def _referent(self, element: Element) -> Element:
        for _ in range(DEEPEST):
            if (path := element.get("Reference")) is None:
                return element
            path = (element.text or "") if path.upper() == "XML" else path
            element = self._select(self._load(self._homes[element]), path.strip(), expanded=True)[0]
        raise self.endless()

    def _select(self, top: Element, path: str, expanded: bool) -> list[Element]:
        """The part of XPath that writers use. A reference sees what was included; an include does not."""
        if (top, path, expanded) not in self._selected:
            below: Callable[[Element], Iterable[Element]] = self._included if expanded else iter
            found = [] if _STEP.sub("", path) or path.count("/") > DEEPEST else [top]
            for slashes, tag, tests in _STEP.findall(path):
                parents = _descendants(found) if slashes == "//" else found
                found = [child for parent in parents for child in _matching(below(parent), tag, tests)]
                found = list(dict.fromkeys(found))
            if not found or not path:
                raise QdeimError(f"{self.path}: '{path[:200]}' leads to no element; write the element in its place")
            self._selected[top, path, expanded] = found
        return self._selected[top, path, expanded]


def _descendants(elements: list[Element]) -> Iterable[Element]:
    found: dict[Element, None] = {}
    for element in elements:
        if element not in found:
            found.update(dict.fromkeys(element.iter()))
    return found


def _matching(siblings: Iterable[Element], tag: str, tests: str) -> list[Element]:
    found = [element for element in siblings if tag in ("*", element.tag)]
    for test in map(str.strip, re.findall(r"\[([^\]]*)\]", tests)):
        if test.isdigit():
            found = found[int(test) - 1 : int(test)]
        elif match := _EQUALS.fullmatch(test):
            found = [element for element in found if element.get(match[1]) == match[3]]
        else:
            found = [element for element in found if f"self::{element.tag}" in re.split(r"\s+or\s+", test)]
    return found
