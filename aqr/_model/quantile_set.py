"""Results for several quantiles of one response."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from aqr._errors import AqrError, warn
from aqr._model.base import FittedModel, as_list
from aqr._report.plots.canvas import given_axes, new_grid
from aqr._report.plots.effects import plot_effect_rows
from aqr._report.shown import Shown
from aqr._report.side_by_side import side_by_side
from aqr._report.summary import Summary, join_names
from aqr._storage import stored
from aqr._support.checks import check_flag, explains_options, is_several

_Result = TypeVar("_Result")


class _UnknownTauError(AqrError, KeyError):
    __str__ = Exception.__str__  # KeyError would put the message in quotes


def warn_at(tau: float, taus: Sequence[float], cautions: Iterable[str]) -> None:
    """Issue one result's cautions, naming its tau if the call had several."""
    for caution in cautions:
        warn(caution if len(taus) == 1 else f"At tau = {tau:g}: {caution}")


def one_or_several(tau: object, results: Sequence[_Result]) -> "_Result | QuantileSet[_Result]":
    """Return what the form of `tau` asks for: a result, or a set of them."""
    return QuantileSet(list(results)) if is_several(tau) else results[0]


@stored("quantile set")
@dataclass(frozen=True, eq=False, repr=False)
class QuantileSet(Shown, Mapping[float, _Result]):
    """One result for each tau. It is a mapping: ``many[0.3]`` is the result at 0.3."""

    _results: list[Any]

    def __getitem__(self, tau: float) -> _Result:
        for result in self._results:
            if isinstance(tau, float | np.floating) and abs(result.tau - tau) < 1e-7 * tau:
                return result
        raise _UnknownTauError(
            f"There is no result for tau {tau!r}, only for {join_names(self.tau)}."
        )

    def __iter__(self) -> Iterator[float]:
        return iter(self.tau)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def tau(self) -> list[float]:
        """The quantile levels, ascending."""
        return [result.tau for result in self._results]

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._results[0].nobs

    @property
    def screened(self) -> dict[float, list[Hashable]]:
        """The screened terms, by tau."""
        return {result.tau: result.screened for result in self._results}

    @property
    def selected(self) -> dict[float, list[Hashable]]:
        """The selected terms, by tau."""
        return {result.tau: result.selected for result in self._results}

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, a column for each tau."""
        return self._beside([result.params for result in self._results])

    @property
    def _fits(self) -> list[FittedModel]:
        fits = [getattr(result, "_predictor", result) for result in self._results]
        if not isinstance(fits[0], FittedModel):
            raise AqrError(
                "A marginal screening fits no model. Pass its terms to aqreg() or aqfs()."
            )
        return fits

    def _beside(self, columns: list[Any]) -> pd.DataFrame:
        return pd.concat(columns, axis=1, keys=self.tau, names=["tau"], sort=False)

    @explains_options
    def reselect(
        self, select: str | None = None, *, size: int | None = None
    ) -> "QuantileSet[_Result]":
        """Apply `AQFSResult.reselect` at each tau."""
        return QuantileSet([result.reselect(select, size=size) for result in self._results])

    @explains_options
    def predict(
        self,
        new: Any = None,
        *,
        noncrossing: bool = True,
        interval: bool = False,
        se: str = "nid",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the fitted quantiles, a column for each tau.

        Separate fits can cross, so each row is sorted, unless ``noncrossing=False``. With
        ``interval=True`` each tau has the columns ``fit``, ``lower`` and ``upper``. The other
        options are those of `AdditiveFit.predict`.
        """
        parts = [fit.predict(new, interval=interval, se=se, alpha=alpha) for fit in self._fits]
        frame = self._beside(parts)
        if check_flag("noncrossing", noncrossing):
            values = frame.to_numpy(copy=True).reshape(len(frame), len(self), 3 if interval else 1)
            is_known = ~np.isnan(values)
            # A tau whose terms are missing in a row keeps its NaN, and the others are sorted.
            ordered = np.sort(values, axis=1).transpose(0, 2, 1)
            values.transpose(0, 2, 1)[is_known.transpose(0, 2, 1)] = ordered[~np.isnan(ordered)]
            frame = pd.DataFrame(values.reshape(frame.shape), frame.index, frame.columns)
        return frame

    @explains_options
    def summary(self, *, se: str | None = None) -> Summary:
        """Return the results side by side. `se` is for those of `aqreg`: see its summary."""
        if se is not None and not isinstance(self._results[0], FittedModel):
            raise AqrError(
                "This summary has no standard errors. See many[tau].fit.summary(se=...)."
            )
        summaries = [
            result.summary(**({} if se is None else {"se": se})) for result in self._results
        ]
        tables = [r._comparison(s) for r, s in zip(self._results, summaries, strict=True)]
        return side_by_side([f"tau = {tau:g}" for tau in self.tau], summaries, tables)

    @explains_options
    def plot_path(self, *, axes: Any = None) -> Any:
        """Draw each tau's search, one above the other, and return the array of Axes."""
        if isinstance(self._results[0], FittedModel):
            raise AqrError("aqreg() selects nothing, so there is no path. See plot_effects().")
        shape = (len(self), 1)
        axes = (
            new_grid(shape, (9, 4 * len(self))) if axes is None else given_axes(axes, shape)
        ).ravel()
        for result, ax in zip(self._results, axes, strict=False):
            result.plot_path(ax=ax)
        return axes

    @explains_options
    def plot_effects(
        self,
        terms: Any = None,
        *,
        overlay: bool = False,
        bands: bool = True,
        partial_residuals: bool = False,
        se: str = "nid",
        alpha: float = 0.05,
        axes: Any = None,
    ) -> Any:
        """Draw a row of effects for each tau, as in the paper's Figures 2 and 3.

        With ``overlay=True`` each term has one panel, with a curve for each tau. The other options
        are those of `AdditiveFit.plot_effects`. Returns the array of Axes.
        """
        fits, rows, notes = self._fits, {}, []
        wanted = None if terms is None else as_list(terms)
        for term in wanted or []:
            if all(fit._find(term) is None for fit in fits):
                raise AqrError(f"{term!r} is not a term at any tau. See the summary for the terms.")
        for fit in fits:
            found = None if wanted is None else [k for k in map(fit._find, wanted) if k is not None]
            rows[f"τ = {fit.tau:g}"], note = fit._panels(found, bands, partial_residuals, se, alpha)
            notes.append(note)
        return plot_effect_rows(
            rows,
            ylabel="Centred effect",
            title=f"Effects on quantiles of {fits[0]._design.response}",
            note=max(notes, key=len),
            overlay=check_flag("overlay", overlay),
            axes=axes,
        )
