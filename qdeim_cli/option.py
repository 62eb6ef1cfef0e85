"""An option is declared once, as the annotation of a job's parameter or of a field in a group of options.

The command's flag and help, and the Python function's keyword and documentation, all come from that declaration.
"""

from typing import NamedTuple


class Option(NamedTuple):
    """How an option is written on the command line, and its help.

    `usage` reads as in a synopsis: `-r --rank M`, the switch `--center`, or the argument `BASIS`. A final `...` lets
    the option repeat.
    """

    usage: str
    help: str
    required: bool = False  # on the command line only, where no result can be returned in memory
    heading: str = ""  # of its section in the help, if that is not its group's

    @property
    def flags(self) -> list[str]:
        """The spellings, such as `-r` and `--rank`. An argument has none."""
        return [word for word in self.usage.split() if word.startswith("-")]

    @property
    def metavar(self) -> str:
        """What stands for the value in the help, such as `M`. A switch has nothing."""
        return " ".join(self.usage.split()[len(self.flags) :])
