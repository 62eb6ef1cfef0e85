"""XDMF's `Attribute` elements, each of which holds one field on one grid.

A FEniCS *checkpoint* is an attribute with four items: the numbers of each cell's degrees of freedom, the values of
those, and two more that index the first.
"""

from xml.etree.ElementTree import Element

from .tree import XdmfTree, get_setting


def find_attributes(tree: XdmfTree, grid: Element) -> dict[str, Element]:
    """Find a grid's fields by name. One whose name is taken at another centre is called `NAME_CENTRE`."""
    attributes: dict[str, Element] = {}
    for attribute in tree.find_children(grid, "Attribute"):
        centre = get_centre(attribute)
        if centre == "grid":  # one value for the whole grid
            continue
        name = attribute.get("Name") or "unnamed"
        if name in attributes and get_centre(attributes[name]) != centre:
            name = f"{name}_{centre}"
        attributes[name] = attribute
    return attributes


def get_centre(attribute: Element) -> str:
    """Return where the values lie, in XDMF's words: `node`, `cell`, `face`, `edge`, `grid` or `other`."""
    return get_setting(attribute, "Center", default="node")


def is_checkpoint(attribute: Element) -> bool:
    return get_setting(attribute, "ItemType") == "finiteelementfunction"


def find_values(tree: XdmfTree, attribute: Element) -> Element:
    """Find the data item that holds an attribute's values."""
    items = tree.find_children(attribute, "DataItem")
    return items[1] if is_checkpoint(attribute) else items[0]


def find_numbering(tree: XdmfTree, checkpoint: Element) -> Element:
    """Find the data item that lists each cell's degrees of freedom."""
    return tree.find_children(checkpoint, "DataItem")[0]
