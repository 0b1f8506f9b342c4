"""Make many long columns orthonormal at once.

Gram-Schmidt reads the whole design four times for each new column. Two rounds of Cholesky QR read
it four times in all, and are as accurate while the columns are far from dependent.
"""

import numpy as np

from aqr._support.arrays import Floats
from aqr._support.blas import one_blas_thread

FEWEST_ROWS = 20_000
_ROWS_AT_ONCE = 2048
_LEAST_EIGENVALUE = 1e-7  # of the cross products of the new columns, each of length 1


def orthogonalise_together(design: Floats, size: int, new: Floats) -> list[Floats] | None:
    """Write the (n, k) `new` columns after the first `size` rows of `design`, made orthonormal.

    Return their loadings as `pivoting.orthogonalise` does, or None to leave the work to that.
    """
    (n, count), end = new.shape, size + new.shape[1]
    if n < FEWEST_ROWS or count < 2:
        return None
    parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE)]
    loadings = np.eye(count, end, size)
    with one_blas_thread(), np.errstate(all="ignore"):
        for part in parts:  # a large offset must not count as dependence
            design[size:end, part] = (new[part] - new[0].astype(np.float64)).T
        for _ in range(2):
            products = np.zeros((count, end))
            for part in parts:
                products[:, :size] += design[size:end, part] @ design[:size, part].T
                products[:, size:] += design[size:end, part] @ design[size:end, part].T
            overlaps, lengths = products[:, :size], np.sqrt(products.diagonal(size))
            cosines = (products[:, size:] - overlaps @ overlaps.T) / np.outer(lengths, lengths)
            is_in_range = ((lengths > 1e-100) & (lengths < 1e100)).all()
            if not (is_in_range and np.linalg.eigvalsh(cosines)[0] > _LEAST_EIGENVALUE):
                return None
            root = np.linalg.cholesky(cosines)
            inverse = np.tril(np.linalg.inv(root)) / lengths
            change = np.hstack([-inverse @ overlaps, inverse])
            for part in parts:
                design[size:end, part] = change @ design[:end, part]
            loadings[:, :size] += loadings[:, size:] @ overlaps
            loadings[:, size:] = loadings[:, size:] @ (root * lengths[:, None])
    loadings[:, 0] += new[0].astype(np.float64) * n**0.5
    return [loading[: size + k + 1] for k, loading in enumerate(loadings)]
