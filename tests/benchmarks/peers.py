"""What a user would write without qdeim. Each is a whole program that takes a file name and prints JSON."""

PIVOTED_QR = """
import sys, numpy as np, scipy.linalg
U = np.load(sys.argv[1])
print(scipy.linalg.qr(U.T, mode="r", pivoting=True)[1][: U.shape[1]].tolist())
"""
LU = """
import sys, numpy as np, scipy.linalg
moved = {}
swaps = scipy.linalg.lu_factor(np.load(sys.argv[1]))[1].tolist()
for step, other in enumerate(swaps):
    moved[step], moved[other] = moved.get(other, other), moved.get(step, step)
print([moved[step] for step in range(len(swaps))])
"""
SVD = """
import sys, numpy as np
print(np.linalg.svd(np.load(sys.argv[1]), full_matrices=False)[1][:40].tolist())
"""
PYMOR = """
import sys, numpy as np
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.vectorarrays.numpy import NumpyVectorSpace
set_log_levels({"pymor": "ERROR"})
print(pod(NumpyVectorSpace.from_numpy(np.load(sys.argv[1])), modes=40)[1].tolist())
"""
SCIKIT_LEARN = """
import sys, numpy as np
from sklearn.utils.extmath import randomized_svd
np.save(sys.argv[2], randomized_svd(np.load(sys.argv[1]), 50, random_state=0)[0])
"""
ZARR_READ = """
import sys, zarr
zarr.open(sys.argv[1], mode="r")[...]
"""
# The least that an exact method could do: start, read each block once, and perhaps multiply it by an m x m matrix.
FLOOR = """
import os, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
import numpy as np
from concurrent.futures import ThreadPoolExecutor
mapped, file = np.load(sys.argv[1], mmap_mode="r"), os.open(sys.argv[1], os.O_RDONLY)
threads = int(sys.argv[3]) if sys.argv[3:] else os.cpu_count()
square = np.ones((mapped.shape[1],) * 2)
def sweep(first):
    block, product = np.zeros((2, 2000, len(square)))
    for start in range(2000 * first, len(mapped), 2000 * threads):
        os.preadv(file, [block], mapped.offset + start * block[0].nbytes)
        if sys.argv[2] == "gemm":
            np.matmul(block, square, out=product)
with ThreadPoolExecutor(threads) as pool:
    list(pool.map(sweep, range(threads)))
"""
