"""Whole processes beside their peers."""

import h5py
import numpy as np
import zarr
from scipy.linalg import solve_triangular

from qdeim_cli.selection.methods import METHODS

from . import inputs, peers
from .timing import Table, python, qdeim, require_agreement, side_by_side, verdict

BASES = (inputs.random_basis, inputs.smooth_1d, inputs.smooth_2d)
HARD = (
    (inputs.hadamard, 2**18, 64),
    (inputs.fourier, 2**18, 64),
    (inputs.shuffled, 10**6, 100),
    (inputs.random_basis, 10**5, 500),
    (inputs.random_basis, 10**7, 10),
)
TIED = (inputs.hadamard, inputs.fourier)


def select(folder, repeats):
    columns = ("qdeim, s", "sweeps", "pivoted QR, s", "ratio", "floor: read, s", "floor: read + GEMM, s")
    table, ratios = Table("select, 10^6 x 100", "basis", *columns), []
    for make in BASES:
        path = folder.file(make, 10**6, 100)
        floors = [python(peers.FLOOR, path, work) for work in ("read", "gemm")]
        commands = [qdeim("select", path), python(peers.PIVOTED_QR, path), *floors]
        ours, peer, read, gemm = side_by_side(commands, [path], repeats)
        require_agreement(ours.report["indices"] == peer.report, path.name)
        ratios.append(peer.seconds / ours.seconds)
        table.row(
            make.__name__, ours.seconds, ours.report["passes"], peer.seconds, ratios[-1], read.seconds, gemm.seconds
        )
    verdict("Faster than pivoted QR", ratios, 8)


def is_partial_pivoting(basis, rows):
    """On a fine mesh neighbours tie, and LAPACK then follows rounding; the check is that no row beats a pivot."""
    upper = basis[rows]
    for step in range(len(rows)):
        upper[step + 1 :] -= np.outer(upper[step + 1 :, step] / upper[step, step], upper[step])
    return np.abs(solve_triangular(upper, basis.T, trans="T")).max() <= 1 + 1e-12


def deim(folder, repeats):
    table, ratios = Table("select -m deim, 10^6 x 100", "basis", "qdeim, s", "sweeps", "lu_factor, s", "ratio"), []
    for make in BASES:
        path = folder.file(make, 10**6, 100)
        ours, peer = side_by_side([qdeim("select", path, "-m", "deim"), python(peers.LU, path)], [path], repeats)
        indices = ours.report["indices"]
        require_agreement(indices == peer.report or is_partial_pivoting(np.load(path), indices), path.name)
        ratios.append(peer.seconds / ours.seconds)
        table.row(make.__name__, ours.seconds, ours.report["passes"], peer.seconds, ratios[-1])
    verdict("Faster than lu_factor", ratios, 1.5)


def is_greedy(basis, rows):
    """Among tied rows LAPACK follows rounding, so there the check is that no row beats a pivot."""
    squares = np.abs(basis @ np.linalg.qr(basis[rows].conj().T)[0]) ** 2
    residuals = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
    return (residuals[rows].diagonal() >= residuals.max(axis=0) * (1 - 2e-12)).all()


def hard(folder, repeats):
    table = Table("select, hard inputs", "basis", "qdeim, s", "sweeps", "pivoted QR, s", "ratio")
    for make, rows, modes in HARD:
        path = folder.file(make, rows, modes)
        ours, peer = side_by_side([qdeim("select", path), python(peers.PIVOTED_QR, path)], [path], repeats)
        indices = ours.report["indices"]
        require_agreement(is_greedy(np.load(path), indices) if make in TIED else indices == peer.report, path.name)
        name = f"{make.__name__}, {rows:,} x {modes}"
        table.row(name, ours.seconds, ours.report["passes"], peer.seconds, peer.seconds / ours.seconds)


def pod(folder, repeats):
    columns = ("qdeim, s", "sweeps", "SVD, s", "ratio", "pyMOR, s", "ratio", "pyMOR's modes", "floor: read + GEMM, s")
    table, ratios = Table("pod -r 40, 500,000 x 200", "spectrum", *columns), []
    for make in (inputs.mild, inputs.steep):
        path = folder.file(make, 500_000, 200)
        rivals = [python(peers.SVD, path), python(peers.PYMOR, path), python(peers.FLOOR, path, "gemm")]
        command = qdeim("pod", path, "-r", 40, "-o", folder.path / "out.npy")
        ours, svd, pymor, floor = side_by_side([command, *rivals], [path], repeats)
        require_agreement(np.allclose(ours.report["singular_values"][:40], svd.report, rtol=0, atol=1e-13), path.name)
        ratios.append((svd.seconds / ours.seconds, pymor.seconds / ours.seconds))
        beside = svd.seconds, ratios[-1][0], pymor.seconds, ratios[-1][1], len(pymor.report), floor.seconds
        table.row(make.__name__, ours.seconds, ours.report["passes"], *beside)
    verdict("Faster than np.linalg.svd", [ratio for ratio, _ in ratios], 10)
    verdict("Faster than pyMOR", [ratio for _, ratio in ratios], 1)


def formats(folder, repeats):
    columns = (
        ".npy, s",
        "Fortran, s",
        "ratio",
        "HDF5, s",
        "ratio",
        "Zarr, s",
        "plain Zarr read, s",
        "ratio to the sum",
    )
    table = Table("pod -r 40 by format (goal: ratios within 1.5)", "spectrum", *columns)
    for make in (inputs.mild, inputs.steep):
        paths = [
            folder.file(make, 500_000, 200),
            *(folder.path / name for name in ("copy.npy", "copy.h5", "copy.zarr")),
        ]
        values = np.load(paths[0])
        np.save(paths[1], np.asfortranarray(values))
        with h5py.File(paths[2], "w") as file:
            file["x"] = values
        zarr.create_array(paths[3], data=values, overwrite=True)
        del values
        commands = [qdeim("pod", path, "-r", 40, "-o", folder.path / "out.npy") for path in paths]
        *ours, read = side_by_side([*commands, python(peers.ZARR_READ, paths[3])], paths, repeats)
        sigmas = [timing.report["singular_values"][:40] for timing in ours]
        require_agreement(np.allclose(sigmas, sigmas[0], rtol=0, atol=1e-13), make.__name__)
        plain, fortran, hdf5, chunked = (timing.seconds for timing in ours)
        zarr_figures = chunked, read.seconds, chunked / (plain + read.seconds)
        table.row(make.__name__, plain, fortran, fortran / plain, hdf5, hdf5 / plain, *zarr_figures)


def startup(folder, repeats):
    path = folder.file(inputs.random_basis, 2000, 20)
    ours, peer = side_by_side([qdeim("select", path), python("import numpy")], [path], 10 * repeats)
    table = Table("select, 2,000 x 20 (goal: ratio within 2.5)", "qdeim, s", "import numpy, s", "ratio")
    table.row(ours.seconds, peer.seconds, ours.seconds / peer.seconds)


def randomized(folder, repeats):
    path, mine, theirs = (
        folder.file(inputs.slow_decay, 100_000, 2000),
        folder.path / "out.npy",
        folder.path / "peer.npy",
    )
    commands = [qdeim("pod", path, "-r", 50, "-m", "randomized", "-o", mine), python(peers.SCIKIT_LEARN, path, theirs)]
    timings = side_by_side(commands, [path], repeats)
    values = np.load(path)
    residuals = [
        np.sqrt(1 - (np.linalg.norm(np.load(p).T @ values) / np.linalg.norm(values)) ** 2) for p in (mine, theirs)
    ]
    require_agreement(abs(timings[0].report["residual"] - residuals[0]) < 1e-9, "the reported residual")
    table = Table("50 modes of 100,000 x 2,000", "program", "s", "peak MiB", "relative residual")
    for name, timing, residual in zip(("pod -m randomized", "randomized_svd"), timings, residuals, strict=True):
        table.row(name, timing.seconds, timing.mebibytes, f"{residual:.7f}")


def methods(folder, repeats):
    """One run each: the slow ones take long."""
    paths = [folder.file(make, 10**6, 100) for make in BASES]
    table = Table("Every method, 10^6 x 100: seconds, sweeps, constant", "method", *(make.__name__ for make in BASES))
    for options in (*(name for name in METHODS if name != "exhaustive"), "qdeim --points 200"):
        timings = [side_by_side([qdeim("select", path, "-m", *options.split())], [path], 1)[0] for path in paths]
        table.row(
            options,
            *(f"{t.seconds:.1f} s, {t.report['passes']}, {t.report['constant'] or np.inf:.4g}" for t in timings),
        )
    table.row("pivoted QR", *(f"{side_by_side([python(peers.PIVOTED_QR, p)], [p], 1)[0].seconds:.1f} s" for p in paths))
