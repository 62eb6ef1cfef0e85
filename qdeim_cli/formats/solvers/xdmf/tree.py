"""An XDMF file's tree, with its includes and references followed.

An *include* stands for elements of the same or another file. An element with a `Reference` stands for one other.
"""

import os
from xml.etree.ElementTree import Element

from ....errors import QdeimError
from ...address import Address
from ...entry import reading
from ...files import Files
from ..markup import parse_xml
from .xpath import pointer_to_xpath, select_elements

DEEPEST = 32  # of includes, references or grids within each other
_MOST_USES = 4  # of each element, on average, while the includes of one parent are expanded
_TREE_BYTES_PER_BYTE = 12  # of the file


def get_setting(element: Element, *names: str, default: str = "") -> str:
    """Return the first of these XML attributes that an element has, in lower case. Many have an older name too."""
    for name in names:
        if name in element.attrib:
            return element.attrib[name].strip().lower()
    return default


def parse_sizes(text: str) -> tuple[int, ...]:
    """Parse whole numbers that may not be negative."""
    sizes = tuple(map(int, text.split()))
    if min(sizes, default=0) < 0:
        raise ValueError(f"'{text}' has a negative size")
    return sizes


def declared_shape(item: Element) -> tuple[int, ...]:
    """Return a data item's shape according to the XML, or () if it does not say."""
    return parse_sizes(item.get("Dimensions", ""))


class XdmfTree:
    """The elements of a file, and of those that it includes, which are read when they are reached."""

    def __init__(self, path: str, files: Files) -> None:
        self.path = path
        self.files = files
        self._tops: dict[str, Element] = {}  # by each file's real path
        self._file_of: dict[Element, str] = {}
        # Thousands of steps may ask the same, so these keep the answers.
        self._expansions: dict[Element, list[Element]] = {}
        self._selections: dict[tuple[Element, str, bool], list[Element]] = {}
        self._resolved_paths: dict[tuple[str, str], str] = {}
        self.root = self._load(path)[0]

    @property
    def size(self) -> int:
        """The number of elements in the files that were read so far."""
        return len(self._file_of)

    def find_all(self, tag: str) -> list[Element]:
        """Find the elements with a tag, anywhere in the files that were read so far."""
        return [element for element in self._file_of if element.tag == tag]

    def find_children(self, element: Element, tag: str) -> list[Element]:
        """Find an element's children with a tag, following includes and references."""
        return [self._follow_references(child) for child in self._expand_includes(element) if child.tag == tag]

    def register_file(self, element: Element, name: str) -> str:
        """Count the file that an element names as an input, and return its path. It may be absent."""
        referrer = self._file_of[element]
        if (referrer, name) not in self._resolved_paths:
            path = self._resolve_path(referrer, name)
            self._resolved_paths[referrer, name] = path
            self.files.opened(Address(path))
        return self._resolved_paths[referrer, name]

    def require_file(self, element: Element, name: str) -> str:
        """Return the path of the file that an element names, which must exist."""
        path = self.register_file(element, name)
        if not os.path.isfile(path):
            raise QdeimError(
                f"{self.path}: needs {path}, which is missing or no regular file; "
                "restore it, or leave its steps out with --slice"
            )
        return path

    def cycle_error(self) -> QdeimError:
        return QdeimError(f"{self.path}: its includes or references form a cycle, or multiply; write them out in place")

    def _resolve_path(self, referrer: str, name: str) -> str:
        """Look for a file beside the one that names it, and then beside the main file."""
        folder = os.path.dirname(str(referrer))
        main_folder = os.path.dirname(str(self.path))
        candidates = [os.path.join(folder, name), os.path.join(main_folder, name)]
        if os.path.isabs(name):  # the run may have been moved
            candidates.append(os.path.join(folder, os.path.basename(name)))
        for candidate in candidates:
            if os.path.exists(candidate):
                return candidate
        return candidates[0]

    def _load(self, path: str) -> Element:
        """Parse a file once, and return its *top*: a parent for its root, at which XPaths start."""
        real_path = os.path.realpath(path)
        if real_path not in self._tops:
            self.files.require_room(path, _TREE_BYTES_PER_BYTE * os.path.getsize(path), "keep its arrays in HDF5")
            top = Element("")
            with reading(path), open(path, "rb") as stream:
                top.append(parse_xml(path, stream.read()))
            self._tops[real_path] = top
            self._file_of.update(dict.fromkeys(top.iter(), path))
        return self._tops[real_path]

    def _expand_includes(self, element: Element) -> list[Element]:
        """List an element's children, with each include replaced by what it stands for."""
        if element in self._expansions:
            return self._expansions[element]
        children = []
        pending = [(child, 0) for child in reversed(element)]  # a stack, with each one's depth of inclusion
        visits = 0
        while pending:
            child, depth = pending.pop()
            visits += 1
            if depth > DEEPEST or visits + len(pending) > _MOST_USES * self.size + DEEPEST:
                raise self.cycle_error()
            local_tag = child.tag.rpartition(":")[2]
            if local_tag == "include":
                pending += [(target, depth + 1) for target in reversed(self._find_included(child))]
            else:
                children.append(child)
        self._expansions[element] = children
        return children

    def _find_included(self, include: Element) -> list[Element]:
        href = include.get("href")
        if include.get("parse") == "text":
            raise QdeimError(f"{self.path}: includes {href} as text; write that text in place")
        file = self.require_file(include, href) if href else self._file_of[include]
        path = pointer_to_xpath(include.get("xpointer", ""))
        return self._select(self._load(file), path, sees_includes=False)

    def _follow_references(self, element: Element) -> Element:
        for _ in range(DEEPEST):
            path = element.get("Reference")
            if path is None:
                return element
            if path.upper() == "XML":
                path = element.text or ""
            top = self._load(self._file_of[element])
            element = self._select(top, path.strip(), sees_includes=True)[0]
        raise self.cycle_error()

    def _select(self, top: Element, path: str, sees_includes: bool) -> list[Element]:
        """Follow an XPath to at least one element. A reference sees what was included, but an include does not."""
        key = (top, path, sees_includes)
        if key not in self._selections:
            selected = []
            if path.count("/") <= DEEPEST:
                selected = select_elements(top, path, self._expand_includes if sees_includes else list)
            if not selected:
                raise QdeimError(f"{self.path}: '{path[:200]}' leads to no element; write the element in its place")
            self._selections[key] = selected
        return self._selections[key]
