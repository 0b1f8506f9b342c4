"""The centre of the response: the drawn models under several kernels, stacked.

Each kernel gives a fit whose held-out errors are known exactly. The stack is the mixture that makes
those errors least (Wolpert 1992; Breiman 1996).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from aqr._methods.average import priors
from aqr._methods.average.covariance import Covariance, Noise
from aqr._methods.average.fit.regression import Fit, average_fit
from aqr._methods.average.kernels import Factorisation, Kernel, landmarks_of
from aqr._methods.average.search.groups import Group
from aqr._methods.average.search.sampler import Models
from aqr._methods.average.variables import WIDTH, Variables
from aqr._storage import stored
from aqr._support.arrays import Array, Floats, Ints
from aqr._support.threads import Team

_RATIOS = np.append(0, 10 ** np.arange(-1.5, 7.1, 0.5))
_EVENNESS = 4.0  # the ridge that draws the stack towards equal shares, in rows


@stored("centre")
@dataclass(frozen=True, eq=False, repr=False)
class Centre:
    terms: Ints
    coefficients: Floats  # of the fixed columns, and then of the terms'
    kernels: list[Kernel]
    kernel_coefficients: list[Floats]  # one for each landmark

    def at(self, variables: Variables, new: Array) -> Floats:
        centres = self.coefficients @ _design(variables, self.terms, new)
        for kernel, coefficients in zip(self.kernels, self.kernel_coefficients, strict=True):
            centres += coefficients @ kernel.between(variables.values, new)
        return centres


def _design(variables: Variables, terms: Ints, new: Array | None = None) -> Floats:
    fixed = variables.fixed(new)
    return np.vstack([fixed, variables.columns(terms, new).reshape(-1, fixed.shape[1])])


class Process(NamedTuple):
    """A Gaussian process: its kernel, as in `Factorisation`, and the rows' covariance."""

    kernel: Kernel
    factor: Floats
    covariance: Covariance

    @classmethod
    def of(cls, factorisation: Factorisation, noise: Noise) -> "Process":
        kernel, features, factor = factorisation
        return cls(kernel, factor, Covariance(noise, features))

    @classmethod
    def of_kernel(cls, kernel: Kernel, variables: Variables, noise: Noise) -> "Process":
        return cls.of(kernel.factorised(variables.values), noise)


class _Part(NamedTuple):
    fit: Fit
    kernel: Kernel
    kernel_coefficients: Floats


def fit_centre(
    variables: Variables, response: Floats, noise: Noise,
    processes: dict[str, Callable[[], Process]], models: Models, findings: list[Group], team: Team,
) -> tuple[Centre, Floats]:  # fmt: skip
    """Return the centre, and its held-out errors.

    `processes` has those of the linear and the Gaussian kernel. It is emptied, to free the memory.
    """
    from scipy.linalg import cho_solve

    terms, of_terms = models.deviations(0)
    design = _design(variables, terms)
    n_fixed = len(design) - of_terms.shape[1]
    with_terms = np.hstack([np.full((len(of_terms), n_fixed), priors.FLAT**0.5), of_terms])
    is_kept = np.append([True] * n_fixed, variables.is_kept[terms % variables.count].repeat(WIDTH))
    kept_alone = np.median(with_terms, axis=0, keepdims=True) * is_kept

    def fit(process: Process, deviations: Floats, ratios: Floats) -> _Part:
        kernel, factor, covariance = process
        result = average_fit(covariance, design, deviations, ratios, response[None])
        fitted = noise.unwhiten(result.background[None] @ covariance.directions)[0]
        return _Part(result, kernel, cho_solve((factor, True), fitted[kernel.landmarks]))

    def fit_likeliest(process: Process, deviations: Floats) -> _Part:
        columns = (design * deviations[0, :, None])[deviations[0] > 0]
        ratio = _likeliest_ratio(process.covariance, columns, response)
        return fit(process, deviations, np.full(len(deviations), ratio))

    parts = [fit(processes.pop("linear")(), with_terms, priors.BACKGROUND_RATIOS[models.ratios])]
    if findings:
        squares = np.square(parts[0].fit.coefficients * design.std(axis=1))[n_fixed:]
        sizes = np.bincount((terms % variables.count).repeat(WIDTH), squares, variables.count)
        among, with_all = _joint_kernels(variables, findings, sizes)
        processes["among"] = partial(Process.of_kernel, among, variables, noise)
        processes["with all"] = team.start(partial(Process.of_kernel, with_all, variables, noise))
    parts.append(fit_likeliest(processes.pop("gaussian")(), kept_alone))
    parts += [fit_likeliest(processes.pop(name)(), with_terms) for name in list(processes)]
    errors = np.array([part.fit.errors[0] for part in parts])
    shares = stacking_shares(errors, noise.precisions)
    used = [
        (share, part)
        for share, part in zip(shares, parts, strict=True)
        if share and part.kernel_coefficients.any()
    ]
    coefficients = shares @ np.array([part.fit.coefficients for part in parts])
    centre = Centre(
        terms, coefficients, [part.kernel for _, part in used],
        [share * part.kernel_coefficients for share, part in used],
    )  # fmt: skip
    return centre, shares @ errors


def _joint_kernels(variables: Variables, findings: list[Group], variances: Array) -> list[Kernel]:
    """Return one for interactions among the findings, and one for theirs with all the columns.

    A variable is as relevant as its effect is large, and a kept one as the largest.
    """
    sizes = np.zeros(variables.count)
    found = [j for group in findings for j in group.members]
    sizes[found] = np.sqrt(variances[found])
    sizes[variables.kept] = sizes.max()
    widths = np.diff(variables.starts)
    own = (sizes / widths).repeat(widths) / max(sizes.sum(), 1e-300)
    shared = np.bincount(variables.background, minlength=len(own)) / len(variables.background)
    return [
        Kernel("matern", np.flatnonzero(each), each[each > 0], landmarks_of(variables))
        for each in (own, (own + shared) / 2)
    ]


def _likeliest_ratio(covariance: Covariance, columns: Floats, response: Floats) -> float:
    """Return the kernel's ratio with the most evidence, beside columns of prior variance 1."""
    white = covariance.whiten(np.vstack([columns, response]))
    rotated = white @ covariance.directions.T
    outside = white - rotated @ covariance.directions
    grams = outside @ outside.T + (rotated * (1 - covariance.shares(_RATIOS))[:, None]) @ rotated.T
    grams = grams * (1 + 1e-12 * np.eye(len(white))) + np.diag([1] * len(columns) + [1e-20])
    logs = np.log(np.linalg.cholesky(grams).diagonal(axis1=1, axis2=2))
    evidence = -logs[:, :-1].sum(axis=1) - covariance.dof * logs[:, -1]
    return float(_RATIOS[np.argmax(evidence - covariance.log_determinants(_RATIOS) / 2)])


def stacking_shares(errors: Floats, weights: Floats) -> Floats:
    """Return the shares, summing to 1, that give the (fits, rows) errors the least Huber loss."""
    count, n = errors.shape
    shares, least = np.full(count, 1 / count), (np.abs(errors) @ weights).min() / n
    for _ in range(4):
        sizes = np.abs(shares @ errors)
        unit = max(min(least, weights @ sizes / n), 1e-12)
        rows = errors / unit * np.sqrt(weights / np.maximum(sizes / unit, 1))
        shares = _least_on_simplex(rows @ rows.T + _EVENNESS * np.eye(count))
    return shares


def _least_on_simplex(gram: Floats) -> Floats:
    """Return the shares a with the least a'Ga, by trying each set of the few fits.

    On its own set, a is proportional to the solution of Ga = 1, whose sum is 1 over that least.
    SciPy's nnls would do, but importing it takes a tenth of a short run.
    """
    sets = np.array(list(product((0.0, 1.0), repeat=len(gram))))[:, :, None]
    grams = sets * gram * sets.swapaxes(1, 2) + (1 - sets) * np.eye(len(gram))
    solutions = np.linalg.solve(grams, sets)[..., 0]
    best = solutions[np.argmax(solutions.sum(axis=1) * (solutions >= 0).all(axis=1))]
    return best / best.sum()
