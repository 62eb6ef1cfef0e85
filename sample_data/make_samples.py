"""Write the sample files beside this script: the damped oscillation of the paper's Example 3.1."""

from pathlib import Path

import h5py
import numpy as np
import zarr
from models.functions import oscillation


def main(folder: Path) -> None:
    training = oscillation(np.linspace(0, np.pi, 40))
    np.save(folder / "snapshots.npy", training)
    with h5py.File(folder / "snapshots.h5", "w") as file:
        file.create_dataset("f", data=training, track_times=False)
    held_out = oscillation(np.linspace(0.05, 3.1, 25))
    zarr.create_array(folder / "held_out.zarr", data=held_out, chunks=(2500, 25), overwrite=True)


if __name__ == "__main__":
    main(Path(__file__).parent)
