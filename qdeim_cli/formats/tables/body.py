"""The *body* of a text format that has a header of its own: rows of numbers, with white space between them."""

from ..files import Files
from .columns import ParsedTable
from .dialect import Dialect, Line
from .layout import TextLayout
from .parser import Parser
from .source import TextSource


def parse_body(source: TextSource, files: Files, first_row: Line) -> ParsedTable:
    """Parse the rows from this one on. All must be as wide as it is, and hold nothing but numbers."""
    first_line, text = first_row
    width = len(text.split())
    layout = TextLayout(
        dialect=Dialect(None),
        first_line=first_line,
        field_count=width,
        columns=slice(0, width),
        header=[str(column) for column in range(width)],  # so that no error advises on a header
        word_places=[],
        may_start_with_labels=False,
        other_names=[],
        ends_in_remarks=False,
        date_places=[],
    )
    table = ParsedTable(Parser(source, files, layout), layout)
    table.require_numbers(list(range(width)))
    return table
