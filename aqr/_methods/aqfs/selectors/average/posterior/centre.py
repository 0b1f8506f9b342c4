"""The centre of the response: a blend of the drawn models under several backgrounds.

Each background gives a fit whose left-out errors are known exactly. The blend is the one that makes
those errors least (stacking: Wolpert 1992; Breiman 1996).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aqr._methods.aqfs.selectors.average.posterior.background import INPUTS, Background, Distances
from aqr._methods.aqfs.selectors.average.posterior.left_out import Fits, Model, fit_models
from aqr._methods.aqfs.selectors.average.posterior.pool import Terms
from aqr._methods.aqfs.selectors.average.posterior.search import Sample
from aqr._methods.aqfs.selectors.average.sampler.noise import Noise
from aqr._methods.aqfs.selectors.average.sampler.space import Space
from aqr._storage import stored
from aqr._support.arrays import Floats

_RATIOS = np.append(0, 10 ** np.arange(-1.5, 7.1, 0.5))
_TRIED_MODELS = 2  # for choosing a ratio
WITHOUT_TERMS = ("smooth", "local")
_EVENNESS = 4.0  # the ridge that draws the blend towards equal shares, in rows


@stored("averaging part")
@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """One background's fit."""

    name: str
    intercept: float
    of_inputs: Floats
    of_terms: Floats

    def at(self, distances: Distances, columns: Floats) -> Floats:
        fitted = self.intercept + columns @ self.of_terms
        if self.of_inputs.any():
            fitted += INPUTS[self.name](distances) @ self.of_inputs
        return fitted


class Fitted(NamedTuple):
    part: Part
    errors: Floats  # left out


class Centre:
    """The additive fit, whose draws were sampled, and the others, which take the same draws."""

    def __init__(
        self, y: Floats, noise: Noise, terms: Terms, distances: Distances, sample: Sample
    ) -> None:
        self._y, self._noise, self._terms, self._distances = y, noise, terms, distances
        self._models, ratios = sample.models, sample.ratios
        background, space = self._space("lines")
        self.fits = fit_models(space, terms, self._models, ratios, y[:, None])
        self.draw_weights = self.fits.without_each_row()
        self.additive = self._wrap("lines", background, self.fits, ratios, self.draw_weights)

    def _space(self, name: str) -> tuple[Background, Space]:
        background = Background(name, INPUTS[name](self._distances))
        return background, Space(background.kernel, self._noise, np.ones((len(self._y), 1)))

    def fit(self, name: str) -> Fitted:
        """Fit with another background, at the ratio that has the most evidence."""
        background, space = self._space(name)
        models: list[Model] = [()] if name in WITHOUT_TERMS else self._models
        tried = models[:: -(-len(models) // _TRIED_MODELS)]
        evidence = sum(space.log_evidence(self._terms.scaled(m), self._y, _RATIOS) for m in tried)
        ratios = np.full(len(models), _RATIOS[np.argmax(evidence)])
        fits = fit_models(space, self._terms, models, ratios, self._y[:, None])
        weights = 1.0 if name in WITHOUT_TERMS else self.draw_weights
        return self._wrap(name, background, fits, ratios, weights)

    def errors_with_only(self, candidates: set[int]) -> Floats:
        """Return the left-out errors with no background, and no terms but these and the kept."""
        space = Space(None, self._noise, np.ones((len(self._y), 1)))
        models = [tuple(t for t in model if t[0] in candidates) for model in self._models]
        fits = fit_models(space, self._terms, models, np.zeros(len(models)), self._y[:, None])
        return fits.errors(self.draw_weights)[:, 0]

    def _wrap(
        self, name: str, background: Background, fits: Fits, ratios: Floats, weights: Floats | float
    ) -> Fitted:
        of_inputs = background.coefficients(ratios @ fits.duals[:, :, 0] / len(ratios))
        of_terms = fits.coefficients[:, :, 0].mean(axis=0)
        rest = self._y - Part(name, 0.0, of_inputs, of_terms).at(
            self._distances, self._terms.columns
        )
        intercept = self._noise.mean(rest)
        return Fitted(Part(name, intercept, of_inputs, of_terms), fits.errors(weights)[:, 0])


def blend(errors: Floats, weights: Floats) -> Floats:
    """Return the shares, summing to 1, that give the (rows, fits) errors the least Huber loss."""
    from scipy.optimize import nnls

    count = errors.shape[1]
    shares = np.full(count, 1 / count)
    least = (weights @ np.abs(errors)).min() / len(errors)
    for _ in range(4):
        sizes = np.abs(errors @ shares)
        unit = max(min(least, weights @ sizes / len(sizes)), 1e-12)
        rows = errors / unit * np.sqrt(weights / np.maximum(sizes / unit, 1))[:, None]
        # The least a'Ga on the simplex is at the rescaled solution of this least-squares problem.
        root = np.linalg.cholesky((rows.T @ rows + _EVENNESS * np.eye(count)) / len(rows)).T
        shares = nnls(np.vstack([root, np.ones(count)]), np.append(np.zeros(count), 1))[0]
        shares /= shares.sum()
    return shares
