"""XML from strangers: nothing is fetched, and no entity can grow."""

from functools import partial
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ...errors import QdeimError

_LONGEST_ENTITY = 256


def parse_xml(path: str, data: bytes) -> Element:
    """Parse the XML of the file at `path`, and return its root. Tags keep their prefixes, as in `xi:include`."""
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = partial(_check_entity, path)
    parser.Parse(data, True)
    return builder.close()


def _check_entity(path: str, entity: str, is_parameter: bool, text: str | None, *details: str | None) -> None:
    """Refuse any entity but a short one of plain text, such as a file name."""
    if is_parameter or text is None or len(text) > _LONGEST_ENTITY or "&" in text:
        raise QdeimError(f"{path}: the XML entity '{entity}' is external, nested or long; write its text in place")
