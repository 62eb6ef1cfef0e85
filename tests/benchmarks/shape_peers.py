"""The short scripts that users write for everyday jobs. Each takes its files as arguments, and prints JSON.

They keep the input's precision, as users do, so on single-precision input they are less accurate than qdeim.
"""

# A POD script is a loader, which makes the n x N matrix X, and a solver, which makes the modes U and their sigma.
LOADERS = {
    "array": """
X = np.asarray(np.load(source, mmap_mode="r"))
""",
    "netcdf": """
import netCDF4
with netCDF4.Dataset(source) as file:
    file.set_auto_maskandscale(False)
    maps = file["air"][...]
maps = maps.reshape(len(maps), -1)
maps -= maps.mean(axis=0, dtype=float).astype(maps.dtype)
X = maps.T
""",
    "wide table": """
import pandas
lines = pandas.read_csv(source, index_col="time").to_numpy()
X = (lines - lines.mean(axis=0)).T
""",
    "long table": """
import pandas
lines = pandas.read_csv(source, dtype={"time": "category", "station": "category"})
X = lines.pivot(index="station", columns="time", values="level").to_numpy()
X = X - X.mean(axis=1, keepdims=True)
""",
}
_ITERATIVE = """
from scipy.sparse.linalg import svds
U, sigma, _ = svds(X, int(limit), solver="{}", return_singular_vectors="u", random_state=1)
U, sigma = U[:, ::-1], sigma[::-1]
"""
_GRAM = """
tall = X if len(X) >= X.shape[1] else X.T
gram = tall.T @ tall
{}
sigma = np.sqrt(squares[::-1][:rank])
U = np.ascontiguousarray(vectors[:, ::-1][:, :rank])
if tall is X:
    U = X @ (U / sigma)
"""
SOLVERS = {
    "PROPACK": _ITERATIVE.format("propack"),
    "ARPACK": _ITERATIVE.format("arpack"),
    "Gram matrix": _GRAM.format("""
from scipy.linalg import eigh
rank = int(limit)
wanted = len(gram) - rank, len(gram) - 1
squares, vectors = eigh(gram.T, subset_by_index=wanted, overwrite_a=True, check_finite=False)"""),
    # It spares a small job the import of SciPy.
    "Gram matrix, NumPy alone": _GRAM.format("""
rank = int(limit)
squares, vectors = np.linalg.eigh(gram)"""),
    "Gram matrix, all eigenvalues": _GRAM.format("""
from scipy.linalg import eigh
squares, vectors = eigh(gram.T, driver="evd", overwrite_a=True, check_finite=False)
held = np.cumsum(squares[::-1], dtype=float)
rank = 1 + np.count_nonzero(held < float(limit) * held[-1])"""),
}


def pod(loader, solver):
    """Join a script whose arguments are the input, the output, and the rank or the energy."""
    start = "import sys, numpy as np\nsource, output, limit = sys.argv[1:]"
    end = "np.save(output, U)\nprint(sigma.tolist())"
    return "\n".join([start, LOADERS[loader], SOLVERS[solver], end])


# Pivots in single precision would be other pivots, so these work in double precision.
SELECTORS = {
    "LAPACK's pivoted QR": """
import sys, numpy as np, scipy.linalg
U = np.load(sys.argv[1]).astype(float, copy=False)
pivots = scipy.linalg.qr(U.T, mode="raw", pivoting=True, overwrite_a=True, check_finite=False)[2]
print(pivots[: U.shape[1]].tolist())
""",
    "NumPy loop": """
import sys, numpy as np
U = np.load(sys.argv[1], mmap_mode="r").view(np.ndarray).astype(float, copy=False)
norms, Q, rows = np.einsum("ij,ij->i", U, U), np.empty((U.shape[1],) * 2), []
for step in range(len(Q)):
    rows.append(int(norms.argmax()))
    residual = U[rows[-1]]
    for _ in range(2):
        residual = residual - (Q[:step] @ residual) @ Q[:step]
    Q[step] = residual / np.linalg.norm(residual)
    norms -= np.square(U @ Q[step])
print(rows)
""",
}
# As `project` does, it flushes its maps to the disk, and finds the best possible error as well as its own.
PROJECT = """
import os, sys, netCDF4, numpy as np
basis, points, source, output = sys.argv[1:]
U, rows = np.load(basis), np.loadtxt(points, int)
with netCDF4.Dataset(source) as file:
    file.set_auto_maskandscale(False)
    maps = file["air"][...]
X = maps.reshape(len(maps), -1)
rebuilt = (X[:, rows] @ np.linalg.inv(U[rows]).T) @ U.T
with netCDF4.Dataset(output, "w") as file:
    axes = [file.createDimension(*axis) for axis in zip(("time", "lat", "lon"), maps.shape)]
    file.createVariable("air", float, axes, fill_value=False)[...] = rebuilt.reshape(maps.shape)
with open(output) as file:
    os.fsync(file)
captured = np.linalg.norm(X @ U.astype(X.dtype))
rebuilt -= X
print(np.linalg.norm(rebuilt) / rebuilt.size**0.5)
"""
READINGS = """
import sys, numpy as np, pandas
basis, source, output = sys.argv[1:]
U, readings = np.load(basis), pandas.read_csv(source, index_col="time")
fields = U @ np.linalg.lstsq(U[readings.columns.astype(int)], readings.to_numpy().T)[0]
np.save(output, fields)
print(np.linalg.norm(fields[:, -1]))
"""
