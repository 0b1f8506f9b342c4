"""The result of `aqfs`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from aqr._errors import AqrError, warn
from aqr._methods.aqfs.registry import SELECTORS, FromPath
from aqr._methods.aqfs.selection import Selection, criteria_table
from aqr._methods.aqfs.selectors.nested import NestedSelection
from aqr._model import study
from aqr._model.additive import AdditiveFit
from aqr._model.base import FittedModel
from aqr._model.inference import KEPT_NOTE
from aqr._model.selection_result import SelectionResult
from aqr._model.smooth.inference import PATH_NOTE, chosen_terms, smooth_tables
from aqr._path.screening import Screening
from aqr._report.summary import Summary, Table, join_names
from aqr._storage import stored
from aqr._support.arrays import Floats
from aqr._support.checks import check_choice, check_count, check_fraction, explains_options

if TYPE_CHECKING:
    from aqr._methods.aqfs.selectors.averaged import AveragedSelection


class _NotAveragedError(AqrError, AttributeError):
    """So that ``hasattr(result, "groups")`` is False."""


@stored("aqfs result")
@dataclass(frozen=True, eq=False, repr=False)
class AQFSResult(SelectionResult):
    """The screening path and the selected model, as `aqfs` returns them."""

    _call: str
    _screening: Screening
    _selection: Selection
    _held_out: Floats | None = None  # each row's prediction without its fold, if calibrated

    def __post_init__(self) -> None:
        if (held_out := self._held_out) is not None:
            self._predictor._learn_held_out_from(lambda model: held_out)

    @cached_property
    def _shift(self) -> float:
        if self._held_out is None:
            return 0.0
        observations = self._predictor._measured
        residuals = observations.with_response(observations.y - self._held_out)
        return residuals.predictive_quantile(self.tau)

    def _narrowness(self) -> str | None:
        has_selected = len(self.selected) > self._screening.n_kept
        is_calibrated = self._held_out is not None or self._predictor._calibrates_itself
        if is_calibrated or self.tau == 0.5 or not (self._screening.is_wide and has_selected):
            return None
        return (
            "Quantiles fitted on terms chosen from so many are too close together for new rows. "
            "Use aqfs(..., calibrate=True) to correct them."
        )

    @property
    def fit(self) -> Any:
        """The selected model, fitted: what `aqreg` returns, or the boosted model."""
        fit = self._selection.fit
        if isinstance(fit, AdditiveFit):
            fit._has_kept_terms = self._screening.n_kept > 0
        return fit

    @property
    def _predictor(self) -> FittedModel:
        return self._selection.predictor

    @property
    def screened(self) -> list[Hashable]:
        """The terms of the path in order of entry, as the data spell them."""
        return self._screening.screened

    @property
    def path(self) -> pd.DataFrame:
        """A row for each step, from 1.

        Its columns are the ``term`` that entered, its ``score`` and ``p_noise``, and then the
        model's summed check ``loss``, ``n_params``, ``qbic1``, ``qbic2`` and ``qbic3``.
        ``select="cv"`` adds ``cv_loss`` and ``cv_se``.
        """
        return self._selection.path(self._screening)

    @property
    def _averaged(self) -> "AveragedSelection":
        from aqr._methods.aqfs.selectors.averaged import AveragedSelection

        if isinstance(self._selection, AveragedSelection):
            return self._selection
        raise _NotAveragedError(
            'Only aqfs(..., select="average") gives probabilities and groups. This result is one '
            "selected model: see its .selected and .path."
        )

    @property
    def inclusion(self) -> pd.Series:
        """The probability that each candidate has an effect of its own, largest first.

        It needs ``select="average"``. Near-copies share their probability, so see `groups`.
        """
        return self._averaged.inclusion()

    @property
    def groups(self) -> pd.DataFrame:
        """The findings of ``select="average"``, a row for each group of stand-ins.

        ``probability`` is the chance that one of the ``members`` has an effect of its own on this
        quantile, and the ``lead`` is the likeliest. ``effect`` is the change in the quantile from
        the lead's 10th to its 90th percentile, or between a factor's levels, and ``lower`` and
        ``upper`` are its 95% credible interval. ``direction`` is its shape, and ``drives`` is
        "centre", "spread", "both" or "skew".
        """
        return self._averaged.groups()

    def groups_at(self, probability: float) -> pd.DataFrame:
        """Return the table of `groups` at another probability than 0.9, to list near misses.

        No group is formed below 0.1. For single columns, see `inclusion`.
        """
        return self._averaged.groups(check_fraction("probability", probability, 0.5))

    @explains_options
    def plot_inclusion(self, *, ax: Any = None) -> Any:
        """Draw `inclusion` in the data's order, with the groups marked, and return the Axes."""
        return self._averaged.plot_inclusion(ax)

    def scores(self, step: int = 1) -> pd.Series:
        """Return the score at that step of every candidate not yet in the model, best first."""
        return self._screening.scores_at(step)

    @explains_options
    def reselect(self, select: str | None = None, *, size: int | None = None) -> "AQFSResult":
        """Return a new result from the same path.

        Parameters
        ----------
        select : {"qbic1", "qbic2", "qbic3", "gamboost", None}
            As in `aqfs`.
        size : int, optional
            Take this many steps of the path instead.
        """
        screening = self._screening
        if self._held_out is not None:
            raise AqrError(
                "This result's calibration is for its own selection. Call aqfs() again with the "
                "other select= and calibrate=True, or reselect from an uncalibrated result."
            )
        if size is None:
            check_choice("select", select, SELECTORS)
            selector = SELECTORS[select]
            if not isinstance(selector, FromPath):
                raise AqrError(
                    f"{select!r} needs all the candidates, which a result does not hold. Call "
                    f'aqfs(..., select="{select}").'
                )
            selector.limits.check(screening.design.observations)
            selection, argument = selector.choose(screening, "auto"), repr(select).replace("'", '"')
        else:
            if select is not None:
                raise AqrError("Give reselect() either a selector or a size, not both.")
            size = check_count("size", size, least=0)
            if size > screening.n_steps:
                raise AqrError(
                    f"size={size} is more than the path's {screening.n_steps} steps. Use a smaller "
                    "size, or call aqfs() with more steps."
                )
            selection, argument = NestedSelection(screening.fit(size), "size", size), f"size={size}"
        for caution in selection.cautions(screening):
            warn(caution)
        call = f"{self._call.partition(').reselect(')[0].removesuffix(')')}).reselect({argument})"
        return AQFSResult(call, screening, selection)

    @explains_options
    def summary(self) -> Summary:
        """Return the selected terms, what each QBIC would choose, and what to beware of.

        For coefficients and tests, see ``result.fit.summary()``.
        """
        own = self._selection.summary(self._screening, self._call)
        summary = self._path_summary() if own is None else own
        if self._held_out is None:
            return summary
        note = (
            "Predictions, fitted values and residuals include the calibration shift, which was "
            "learnt on held-out rows. The coefficients and the figures above do not."
        )
        facts = [*summary.facts, ("Calibration shift", self._shift)]
        return replace(summary, facts=facts, notes=[*summary.notes, note])

    def _path_summary(self) -> Summary:
        screening, selection = self._screening, self._selection
        facts = [
            ("Response", screening.design.response),
            ("Quantile (tau)", f"{self.tau:g}"),
            ("Rows (n)", f"{self.nobs:,}"),
            *study.facts(screening.design),
            ("Candidates (p)", f"{screening.n_candidates:,}"),
            ("Spline columns", screening.spline_df),
            ("Steps", screening.n_steps),
            ("Selection", selection.label),
            ("Terms selected", len(self.selected) - screening.n_kept),
            *self.fit._quality_facts(),
        ]
        terms, key = self._with_directions(selection.terms_table(screening))
        tables = [terms] if len(terms.frame) else []
        if screening.n_steps:
            tables.append(criteria_table(screening))
        notes = [*selection.notes(screening), *key, *selection.cautions(screening)]
        notes += self._predictor._check.notes(is_selected=True)
        if narrowness := self._narrowness():
            notes.append(narrowness)
        if chosen_terms(self.fit._design):
            tables += smooth_tables(self.fit._design)
            notes.append(PATH_NOTE)
        if ending := screening.explain_ending():
            notes.append(ending)
        if kept := self.selected[: screening.n_kept]:
            notes.append(f"Kept in every model: {join_names(kept, limit=12)}. {KEPT_NOTE}")
        notes += study.notes(screening.design, self._predictor._fitted)
        title = "Additive quantile forward screening"
        return Summary(title, facts, tables, notes + screening.data_notes, self._call)

    def _comparison(self, summary: Summary) -> list[Table]:
        table = self._selection.terms_table(self._screening)
        frame = table.frame.reset_index().set_index("term")[self._selection.compared_columns]
        terms = Table(frame, table.title.partition(",")[0], table.formats)
        return [terms] if "direction" in table.frame else [terms, self._effects_table(frame.index)]

    @explains_options
    def plot_path(self, *, ax: Any = None) -> Any:
        """Draw the criterion against the step, as in the paper's Figure 1, and return the Axes.

        With ``select="cv"`` or ``"gamboost"`` it draws the cross-validated loss, and with
        ``"adaptive"`` the moves of the search. With ``"average"`` it draws the paper's path.
        """
        return self._selection.plot(self._screening, ax)
