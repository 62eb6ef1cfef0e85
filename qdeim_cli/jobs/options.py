"""Options that several jobs share. Those that belong together are fields of a dataclass, beside the code they steer."""

from collections.abc import Sequence
from typing import Annotated

from ..errors import require_choice
from ..fields.inputs import Source
from ..fields.noise import NoiseLevels
from ..formats.output.outputs import Destination
from ..option import Option
from ..selection.methods import METHODS

Sources = Source | Sequence[Source]
Output = Destination | None

Basis = Annotated[Source, Option("BASIS", "The n x m basis U, or a model.")]
Indices = Annotated[Source, Option("INDICES", "The K selected rows S, as select wrote them.")]
TrialSnapshots = Annotated[Sources | None, Option("[SNAPSHOTS]...", "The n x N snapshots to measure errors on.")]
Rank = Annotated[int | None, Option("-r --rank M", "Use only the first M columns of the basis.")]
Method = Annotated[str, Option("-m --method NAME", f"The selection rule: {', '.join(METHODS)}.")]
Mean = Annotated[Source | None, Option("--mean FILE", "The mean snapshot that pod subtracted. A model has its own.")]
Weights = Annotated[
    Source | None, Option("--weights FILE", "A weight for each row or site, or area. A model has its own.")
]
Interpolation = Annotated[Output, Option("--interpolation FILE", "Write the n x K matrix M = U (S'U)^-1.")]
Noise = Annotated[
    NoiseLevels,
    Option(
        "--noise SIGMA...", "The sensors' standard deviation in the data's units: a number, VARIABLE=NUMBER, or a file."
    ),
]
OneBased = Annotated[bool, Option("--one-based", "Count all indices, read or written, from 1.")]
Plot = Annotated[Output, Option("--plot FILE", "Draw the result as .png, .svg or .pdf.")]
Dtype = Annotated[str, Option("--dtype PRECISION", "Write fields and modes in single or double precision.")]


def wants_single(dtype: str) -> bool:
    """Check the value of --dtype, and tell whether it asks for single precision."""
    require_choice("--dtype", dtype, ("single", "double"))
    return dtype == "single"
