"""The result of `qsis` and `qasis`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aqr._path.screening import NOISE_LEVEL
from aqr._report.plots.bars import plot_bars
from aqr._report.shown import Shown
from aqr._report.summary import Summary, Table, format_p, join_names
from aqr._storage import stored
from aqr._support.arrays import Floats
from aqr._support.checks import check_count, explains_options

_TITLES = {
    "QSIS": "Quantile sure independence screening (QSIS)",
    "QaSIS": "Quantile-adaptive sure independence screening (QaSIS)",
}
_TERMS_SHOWN = 20


@stored("marginal result")
@dataclass(frozen=True, eq=False, repr=False)
class MarginalResult(Shown):
    """The candidates ranked one at a time, as `qsis` and `qasis` return them.

    Attributes
    ----------
    tau : float
        The quantile level.
    nobs : int
        The number of rows used.
    """

    tau: float
    nobs: int
    _method: str
    _call: str
    _response: Hashable
    _names: list[Hashable]  # best first
    _scores: Floats
    _size: int
    _p_noise: Floats | None  # of the screened terms
    _n_candidates: int  # before any pre-screening
    _spline_df: int
    _kept: list[Hashable]
    _notes: list[str]

    @property
    def screened(self) -> list[Hashable]:
        """The terms with the highest scores, best first, as the data spell them."""
        return self._names[: self._size]

    @property
    def scores(self) -> pd.Series:
        """Every candidate's score, best first."""
        names = pd.Index(self._names, name="term", tupleize_cols=False)
        return pd.Series(self._scores, names, name="score", copy=True)

    def summary(self) -> Summary:
        """Return the leading terms with their scores and, for `qsis`, their ``p_noise``."""
        facts = [
            ("Response", self._response),
            ("Quantile (tau)", f"{self.tau:g}"),
            ("Rows (n)", f"{self.nobs:,}"),
            ("Candidates (p)", f"{self._n_candidates:,}"),
            *([("Spline columns", self._spline_df)] if self._method == "QaSIS" else []),
            ("Terms screened", self._size),
        ]
        shown = min(self._size, _TERMS_SHOWN)
        frame = pd.DataFrame(
            {"term": self._names[:shown], "score": self._scores[:shown]},
            pd.RangeIndex(1, shown + 1, name="rank"),
        )
        notes = []
        if self._p_noise is not None and shown:
            frame["p_noise"] = self._p_noise[:shown]
            notes.append(_describe_noise(self._p_noise))
        if shown:
            notes.append(
                "Each term is scored alone, so one that only resembles an important term ranks "
                "high, and one that matters only beside others can be missed. aqfs() allows for "
                "both."
            )
        if self._kept:
            notes.append(f"Adjusted for {join_names(self._kept, limit=12)}.")
        title = "Screened terms" + (f", the first {shown}" if shown < self._size else "")
        tables = [Table(frame, title, {"p_noise": format_p})] if shown else []
        return Summary(_TITLES[self._method], facts, tables, notes + self._notes, self._call)

    def _comparison(self, summary: Summary) -> list[Table]:
        """Return the few columns of `summary` that stand beside those of other quantiles."""
        if not summary.tables:
            return [Table(pd.DataFrame(index=pd.Index([], name="term")), "Leading terms")]
        table = summary.tables[0]
        frame = table.frame.head(_TERMS_SHOWN // 2).reset_index().set_index("term")
        return [Table(frame[["rank", frame.columns[-1]]], "Leading terms", table.formats)]

    @explains_options
    def plot_scores(self, top: int = _TERMS_SHOWN, *, ax: Any = None) -> Any:
        """Draw a bar for each of the `top` highest scores, and return the Axes."""
        top = check_count("top", top)
        is_cut = 0 < self._size < min(top, len(self._names))
        return plot_bars(
            self.scores.head(top),
            xlabel="Score",
            title=f"{self._method} for the {self.tau:g} quantile of {self._response}",
            threshold=self._scores[self._size - 1] if is_cut else None,
            threshold_label="Lowest score screened",
            ax=ax,
        )

    @explains_options
    def plot_path(self, *, ax: Any = None) -> Any:
        """Draw the scores, as `plot_scores` does: the ranking is this method's whole search."""
        return self.plot_scores(ax=ax)


def _describe_noise(p_noise: Floats) -> str:
    clear = int(np.count_nonzero(p_noise <= NOISE_LEVEL))
    verdict = {0: "No term scores", 1: "Only the first term scores"}.get(
        clear, f"Only the first {clear} terms score"
    )
    if np.any(p_noise[:clear] > NOISE_LEVEL):
        verdict = "One term scores" if clear == 1 else f"{clear} of the terms score"
    if clear == len(p_noise):
        verdict = "Each screened term scores"
    return (
        f"{verdict} higher than noise would (p_noise ≤ {NOISE_LEVEL}). p_noise is the chance that "
        "the best of the candidates would score this high if all were noise."
    )
