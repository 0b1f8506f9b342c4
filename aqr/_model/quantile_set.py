"""Results for several quantiles of one response."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from aqr._engine.observations import Limits
from aqr._errors import AqrError, warn
from aqr._model.across_quantiles import draw_coefficients, draw_quantiles
from aqr._model.additive import AdditiveFit
from aqr._model.base import FittedModel
from aqr._model.comparison import equal_effects, suits_nid
from aqr._model.inference import IGNORING_SELECTION
from aqr._model.prediction.intervals import Interval, interval_kind
from aqr._model.selection_result import SelectionResult
from aqr._model.smooth.inference import shared_by
from aqr._report.plots.canvas import given_axes, new_grid
from aqr._report.plots.checks import plot_checks
from aqr._report.plots.effects import plot_effect_rows
from aqr._report.shown import Shown
from aqr._report.side_by_side import side_by_side
from aqr._report.summary import Summary, join_names
from aqr._storage import stored
from aqr._support.checks import check_choice, check_flag, explains_options, is_several
from aqr._table.names import as_list

_Result = TypeVar("_Result")
_WALD = Limits('The Wald test of se="nid" or "ker"', ("censoring", "clusters"), "Leave se out.")


class _UnknownTauError(AqrError, KeyError):
    __str__ = Exception.__str__  # KeyError would put the message in quotes


class _NoSelectionError(AqrError, AttributeError):
    """So that ``hasattr(many, "groups")`` is False."""


def warn_at(taus: Sequence[float], cautions: Sequence[Sequence[str]]) -> None:
    """Issue each tau's cautions once, and name the taus that have it unless all do."""
    for caution in dict.fromkeys(caution for own in cautions for caution in own):
        where = [f"{tau:g}" for tau, own in zip(taus, cautions, strict=True) if caution in own]
        warn(caution if len(where) == len(taus) else f"At tau = {', '.join(where)}: {caution}")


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
    def groups(self) -> dict[float, pd.DataFrame]:
        """The findings of ``select="average"``, by tau."""
        if isinstance(self._results[0], FittedModel):
            raise _NoSelectionError('aqreg() selects nothing. Use aqfs(..., select="average").')
        return {result.tau: result.groups for result in self._results}

    def groups_at(self, probability: float) -> dict[float, pd.DataFrame]:
        """Return `AQFSResult.groups_at`, by tau."""
        return {result.tau: result.groups_at(probability) for result in self._results}

    @property
    def inclusion(self) -> pd.DataFrame:
        """Each candidate's probability under ``select="average"``, a column for each tau."""
        frame = self._beside([result.inclusion for result in self._results])
        return frame.iloc[np.argsort(-frame.to_numpy().max(axis=1), kind="stable")]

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

    def _holders(self) -> dict[str, Any]:
        inner = self._results[0]._holders().items()
        return {"many": self} | {"many[tau]" + "".join(k.partition(".")[1:]): v for k, v in inner}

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
        interval: Interval = False,
        se: str = "blend",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the fitted quantiles, a column for each tau.

        Separate fits can cross, so each row is sorted, unless ``noncrossing=False``. With
        an `interval`, each tau has the columns ``fit``, ``lower`` and ``upper``. The other
        options are those of `AdditiveFit.predict`.
        """
        fits = self._fits
        if isinstance(self._results[0], SelectionResult):
            parts = [result._predict(new, interval, se, alpha) for result in self._results]
            caution = next(filter(None, (result._narrowness() for result in self._results)), None)
            if caution and interval_kind(interval) != "prediction":
                fits[0]._warn_once(caution)
        else:
            parts = [fit.predict(new, interval=interval, se=se, alpha=alpha) for fit in fits]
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
    def score(self, new: Any) -> pd.Series:
        """Return minus the mean check loss on the rows of `new`, by tau."""
        scores = [result.score(new) for result, _ in zip(self._results, self._fits, strict=True)]
        return pd.Series(scores, pd.Index(self.tau, name="tau"), name="score")

    def _unpenalised(self, method: str) -> list[AdditiveFit]:
        fits = [getattr(result, "fit", result) for result in self._results]
        if not isinstance(fits[0], AdditiveFit):
            raise AqrError(
                f"{method}() needs unpenalised fits. Fit the terms with aqreg(formula, data, tau)."
            )
        return fits

    @explains_options
    def tidy(self, *, se: str = "blend", alpha: float = 0.05) -> pd.DataFrame:
        """Return `AdditiveFit.tidy` at each tau, one below the other."""
        frames = [fit.tidy(se=se, alpha=alpha) for fit in self._unpenalised("tidy")]
        return pd.concat(frames, ignore_index=True)

    @explains_options
    def average_effects(self, *, se: str = "blend", alpha: float = 0.05) -> pd.DataFrame:
        """Return `AdditiveFit.average_effects`, by variable and tau."""
        fits = self._unpenalised("average_effects")
        return self._by_variable([fit.average_effects(se=se, alpha=alpha) for fit in fits])

    def check(self) -> pd.DataFrame:
        """Return `AdditiveFit.check`, by variable and tau."""
        return self._by_variable([fit.check() for fit in self._fits])

    def _by_variable(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        frame = pd.concat(frames, keys=self.tau, names=["tau"]).swaplevel()
        return frame.iloc[pd.factorize(frame.index.get_level_values(0))[0].argsort(kind="stable")]

    @explains_options
    def plot_check(self, *, axes: Any = None) -> Any:
        """Draw `AdditiveFit.plot_check`, with every tau in each panel. Return the array of Axes."""
        panels = {fit.tau: fit._check.panels() for fit in self._fits}
        return plot_checks(panels, str(self._fits[0]._design.response), axes)

    def to_list(self) -> list[Any]:
        """Return a column of ``maketables.ETable`` for each tau. ETable calls this by itself."""
        return [column for fit in self._unpenalised("ETable") for column in fit.to_list()]

    def glance(self) -> pd.DataFrame:
        """Return `AdditiveFit.glance`, a row for each tau."""
        return pd.concat([fit.glance() for fit in self._unpenalised("glance")], ignore_index=True)

    @explains_options
    def test_equal_effects(self, *, se: str | None = None) -> pd.DataFrame:
        """Test whether the effects differ between the quantiles, jointly and term by term.

        If none does, the terms only shift the response, and leave its spread and shape alone.

        Parameters
        ----------
        se : {"blend", "nid", "ker"}, optional
            "nid" and "ker" give the Wald tests of R's ``anova.rq``, which reject too often when
            there are several coefficients. "blend" pools the variance over a term's columns, and
            corrects ``p`` as Box did. By default it is "nid" where the rows are ample for the
            coefficients, and otherwise "blend".

        Returns
        -------
        pandas.DataFrame
            The F ``statistic``, ``df``, ``df_resid`` and ``p``: first for all the terms
            together, and then for each. The heading names the method.
        """
        check_choice("se", se, ("blend", "nid", "ker", None))
        fits = self._unpenalised("test_equal_effects")
        fits = [
            fit if design is fit._design else replace(fit, _design=design, _estimate=None)
            for fit, design in zip(fits, shared_by([fit._design for fit in fits]), strict=True)
        ]
        first = fits[0]
        if len(fits) < 2 or not first._design.terms:
            raise AqrError("Comparing effects needs a term, and two or more levels of tau.")
        observations = first._design.observations
        for fit in fits[1:]:
            weights = fit._design.observations.weights
            if fit.formula != first.formula or not np.array_equal(weights, observations.weights):
                raise AqrError(
                    "The quantiles have different models, so their effects cannot be compared. Fit "
                    "one model at all of them: aqreg(many[tau].formula, data, tau=many.tau)."
                )
        if se in ("nid", "ker"):
            _WALD.check(observations)
        if se is None:
            is_ample = suits_nid(self.nobs, self.tau, first._exact.n_params - 1)
            se = "nid" if is_ample and observations.has_known_score_variance else "blend"
        covariances = [fit._inference(se).covariance for fit in fits]
        frame = equal_effects([fit._solution() for fit in fits], covariances, se == "blend")
        se = first._method(se)
        return frame.rename_axis(
            columns=f"{se}, {IGNORING_SELECTION}" if first._is_selected else se
        )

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
        return self._stacked([result.plot_path for result in self._results], axes)

    @explains_options
    def plot_inclusion(self, *, axes: Any = None) -> Any:
        """Draw each tau's `inclusion`, one above the other, and return the array of Axes."""
        _ = self.groups  # which refuses any other selector before a figure is made
        return self._stacked([result.plot_inclusion for result in self._results], axes)

    def _stacked(self, plots: Sequence[Callable[..., Any]], axes: Any) -> Any:
        shape = (len(self), 1)
        axes = (
            new_grid(shape, (9, 4 * len(self))) if axes is None else given_axes(axes, shape)
        ).ravel()
        for plot, ax in zip(plots, axes, strict=False):
            plot(ax=ax)
        return axes

    @explains_options
    def plot_quantiles(self, x: Hashable = None, *, by: Hashable = None, ax: Any = None) -> Any:
        """Draw each fitted quantile against the column `x`, over the data, and return the Axes.

        The model's other columns are held at their median or commonest level. If it has only one,
        `x` may be left out. With `by`, each level of that column gets a panel of its own rows:
        `ax` and the result are then arrays of Axes.
        """
        return draw_quantiles(self._fits, x, by, ax)

    @explains_options
    def plot_coefficients(
        self, terms: Any = None, *, se: str = "blend", alpha: float = 0.05, axes: Any = None
    ) -> Any:
        """Draw each slope and each level's coefficient against tau, and return the array of Axes.

        A dashed line marks the least-squares estimate, unless the times are censored. The options
        are those of `AdditiveFit.plot_effects`, which draws the curves.
        """
        return draw_coefficients(self._fits, terms, se, alpha, axes)

    @explains_options
    def plot_effects(
        self,
        terms: Any = None,
        *,
        overlay: bool = False,
        bands: bool = True,
        partial_residuals: bool = False,
        se: str = "blend",
        alpha: float = 0.05,
        axes: Any = None,
    ) -> Any:
        """Draw a row of effects for each tau, as in the paper's Figures 2 and 3.

        With ``overlay=True`` each term has one panel, with a curve for each tau. The other options
        are those of `AdditiveFit.plot_effects`. Returns the array of Axes.
        """
        wanted = None if terms is None else as_list(terms)
        fits, rows, notes = [fit._naming(wanted or []) for fit in self._fits], {}, []
        for term in wanted or []:
            if all(fit._find_drawn(term) is None for fit in fits):
                raise AqrError(f"{term!r} is not a term at any tau. See the summary for the terms.")
        for fit in fits:
            found = (
                None
                if wanted is None
                else [k for k in map(fit._find_drawn, wanted) if k is not None]
            )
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
