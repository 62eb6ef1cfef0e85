"""The part of XPath and XPointer that writers of XDMF use."""

import re
from collections.abc import Callable, Iterable
from xml.etree.ElementTree import Element

_STEP = re.compile(r"(//?)([\w:*]+)((?:\[[^\]]*\])*)")  # slashes, a tag, and predicates in square brackets
_PREDICATE = re.compile(r"\[([^\]]*)\]")
_ATTRIBUTE_EQUALS = re.compile(r"""@(?P<name>\w+)\s*=\s*(?P<quote>["'])(?P<value>[^"']*)(?P=quote)""")
_ELEMENT_POINTER = re.compile(r"element\((.*)\)")
_XPATH_POINTER = re.compile(r"xpointer\((.*)\)", re.DOTALL)


def pointer_to_xpath(pointer: str) -> str:
    """Translate an include's `xpointer`. An empty one stands for the root."""
    path = pointer.strip()
    by_position = _ELEMENT_POINTER.fullmatch(path)
    by_xpath = _XPATH_POINTER.fullmatch(path)
    if by_position:
        path = re.sub(r"\d+", r"*[\g<0>]", by_position[1])  # /1/2 becomes /*[1]/*[2]
    elif by_xpath:
        path = by_xpath[1]
    return path.strip() or "/*"


def select_elements(top: Element, path: str, children_of: Callable[[Element], Iterable[Element]]) -> list[Element]:
    """Follow a path from `top`, the parent of a file's root. A path that is not understood selects nothing."""
    unparsed = _STEP.sub("", path)
    if unparsed or not path:
        return []
    selected = [top]
    for slashes, tag, predicates in _STEP.findall(path):
        parents = _with_descendants(selected) if slashes == "//" else selected
        matches = []
        for parent in parents:
            matches += _filter_siblings(children_of(parent), tag, predicates)
        selected = list(dict.fromkeys(matches))
    return selected


def _with_descendants(elements: list[Element]) -> list[Element]:
    """List the elements and all that are below them, each once."""
    found: dict[Element, None] = {}  # an ordered set
    for element in elements:
        if element not in found:
            found.update(dict.fromkeys(element.iter()))
    return list(found)


def _filter_siblings(siblings: Iterable[Element], tag: str, predicates: str) -> list[Element]:
    kept = [element for element in siblings if tag in ("*", element.tag)]
    for predicate in _PREDICATE.findall(predicates):
        kept = _apply_predicate(kept, predicate.strip())
    return kept


def _apply_predicate(elements: list[Element], predicate: str) -> list[Element]:
    """Apply a predicate of the form `2`, `@Name='mesh'` or `self::Topology or self::Geometry`."""
    if predicate.isdigit():
        position = int(predicate)  # counted from 1
        return elements[position - 1 : position]
    equality = _ATTRIBUTE_EQUALS.fullmatch(predicate)
    if equality:
        return [element for element in elements if element.get(equality["name"]) == equality["value"]]
    alternatives = re.split(r"\s+or\s+", predicate)
    return [element for element in elements if f"self::{element.tag}" in alternatives]
