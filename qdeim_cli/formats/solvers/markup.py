"""XML from strangers: nothing is fetched, and no entity can grow."""

from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ...errors import QdeimError

_LONGEST_ENTITY = 256


def parse_xml(name: str, data: bytes) -> Element:
    """Tags keep their prefixes, as in `xi:include`. A short entity of plain text, such as a file name, is allowed."""

    def check_entity(entity: str, is_parameter: bool, text: str | None, *details: str | None) -> None:
        if is_parameter or text is None or len(text) > _LONGEST_ENTITY or "&" in text:
            raise QdeimError(f"{name}: the XML entity '{entity}' is external, nested or long; write its text in place")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, check_entity
    parser.Parse(data, True)
    return builder.close()
