"""Write a matrix as text."""

from ..output.writer import ConvertingWriter

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


class TextWriter(ConvertingWriter):
    """Writes each value with the fewest digits that give it back exactly."""

    def finish(self) -> None:
        separator = _SEPARATORS.get(self.suffix, " ")
        (array,) = self.arrays.values()
        spell = _spell_complex if array.dtype.kind == "c" else repr
        with open(self.draft, "w") as stream:
            for _, values in array.blocks():
                stream.writelines(separator.join(map(spell, row.tolist())) + "\n" for row in values)


def _spell_complex(value: complex) -> str:
    return f"{value.real!r}{value.imag:+}j"
