"""What ``select="average"`` found, and how it reads."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from aqr._formula.candidates import CandidateNames
from aqr._methods.aqfs.selection import Selection
from aqr._methods.aqfs.selectors.average.model import AveragedModel
from aqr._methods.aqfs.selectors.average.posterior.groups import LEVEL
from aqr._model import study
from aqr._model.additive import AdditiveFit
from aqr._model.base import FittedModel
from aqr._model.directions import DIRECTION_NOTE
from aqr._path.screening import Screening
from aqr._report.plots.inclusion import plot_inclusion
from aqr._report.summary import Summary, Table, join_names
from aqr._storage import stored
from aqr._support.arrays import Floats, Ints

_CLEAR_GAIN, _WORTH_NAMING = 2, 0.02  # standard errors, and a share of the loss
_CLEARLY = 0.01
_STAND_INS = 3  # that the summary names


@stored("finding")
@dataclass(frozen=True, eq=False)
class Finding:
    members: Ints  # candidates, the lead first
    probability: float
    drives: str


@stored("averaged selection")
@dataclass(frozen=True, eq=False, repr=False)
class AveragedSelection(Selection):
    fit: AdditiveFit
    model: AveragedModel | None  # None if there was nothing to explain
    names: CandidateNames
    chances: Floats
    findings: list[Finding] = field(default_factory=list)
    idle: list[Hashable] = field(default_factory=list)  # they drive the spread, but not this tau
    runner_up: Finding | None = None
    disputed: list[Hashable] = field(default_factory=list)
    gains: tuple[float, float, float] = (0.0, 0.0, 0.0)  # all, its error, the findings' alone
    n_draws: int = 0
    n_pooled: int = 0  # the candidates that were averaged over
    is_full: bool = False  # whether the models ran out of slots
    left_out: Floats = field(default_factory=lambda: np.empty(0))  # each row's held-out quantile

    @property
    def predictor(self) -> FittedModel:
        return self.model or self.fit

    @property
    def label(self) -> str:
        return "average over models"

    @property
    def compared_columns(self) -> list[str]:
        return ["probability", "direction", "effect"]

    def inclusion(self) -> pd.Series:
        order = np.argsort(-self.chances, kind="stable")
        names = pd.Index(self.names[order], name="term", tupleize_cols=False)
        return pd.Series(self.chances[order], names, name="inclusion")

    def groups(self) -> pd.DataFrame:
        first = len(self.fit._design.recipes) - len(self.findings)
        members = [[self.names[j] for j in found.members.tolist()] for found in self.findings]
        directions = [self.predictor._direction(first + k) for k in range(len(members))]
        columns = {
            "lead": pd.Series([names[0] for names in members], dtype=object),
            "members": pd.Series(members, dtype=object),
            "probability": np.array([found.probability for found in self.findings]),
            "direction": pd.Series([word for word, _ in directions], dtype=object),
            "effect": np.array([effect for _, effect in directions]),
            "drives": pd.Series([found.drives for found in self.findings], dtype=object),
        }
        return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(members) + 1, name="group"))

    def terms_table(self, screening: Screening) -> Table:
        frame = self.groups().rename(columns={"lead": "term"})
        stand_ins = [_name_stand_ins(members[1:]) for members in frame.pop("members")]
        if any(stand_ins):
            frame["stand-ins"] = stand_ins
        return Table(frame, "Findings", {"probability": _format_probability})

    def summary(self, screening: Screening, call: str) -> Summary:
        facts = [
            ("Response", screening.design.response),
            ("Quantile (tau)", f"{screening.tau:g}"),
            ("Rows (n)", f"{screening.design.n_rows:,}"),
            *study.facts(screening.design),
            ("Candidates (p)", f"{screening.n_candidates:,}"),
            ("Findings", len(self.findings)),
            ("Held-out gain", _percent(self.gains[0])),
        ]
        table = self.terms_table(screening)
        frame = table.frame.rename(columns={"term": "lead"}).rename_axis(None)
        tables = [Table(frame, table.title, table.formats)] if self.findings else []
        notes = [*self.notes(screening), *self.cautions(screening)]
        notes += study.notes(screening.design, lambda: self.left_out)
        if kept := [recipe.name for recipe in screening.design.recipes[: screening.n_kept]]:
            notes.append(f"Kept in every model: {join_names(kept, limit=12)}.")
        title = "Additive quantile regression, averaged over models"
        return Summary(title, facts, tables, notes + screening.data_notes, call)

    def notes(self, screening: Screening) -> list[str]:
        if self.model is None:
            return [str(screening.explain_ending())]
        notes = [self._verdict(screening.n_kept > 0)]
        if self.findings:
            has_stand_ins = any(len(found.members) > 1 for found in self.findings)
            notes.append(
                f"probability is the chance that the lead{' or a stand-in' * has_stand_ins} has an "
                f"effect of its own; a finding needs {LEVEL}. {DIRECTION_NOTE}"
            )
        if self.idle:
            notes.append(f"Driving the spread, but not this quantile: {join_names(self.idle)}.")
        if (next_best := self.runner_up) is not None:
            lead, *others = (self.names[j] for j in next_best.members.tolist())
            group = f"{lead} or a stand-in ({_name_stand_ins(others)})" if others else str(lead)
            notes.append(
                f"Short of a finding: {group}, with probability {next_best.probability:.2f}."
            )
        if self._first_is_a_marker(screening):
            notes.append(
                f"The path's first term, {screening.screened[0]}, is clearly related to the "
                "response, but so are the columns that move with it. It marks a broad pattern, and "
                "shows no effect of its own."
            )
        if self.n_pooled < len(self.names):
            notes.append(
                f"The table is large, so the average is over {self.n_pooled:,} candidates: the "
                "best by screening, and others evenly spaced. The probabilities allow for them all."
            )
        on_leads = "result.fit is the quantile regression on the leads alone."
        notes.append(
            "Predictions, fitted values and effects come from the average. "
            + (on_leads if self.findings else "result.fit has no findings to hold.")
        )
        return notes

    def _first_is_a_marker(self, screening: Screening) -> bool:
        if self.findings or not screening.n_steps:
            return False
        return (
            screening.p_noise[0] < _CLEARLY and self.chances[screening.entered[0]] < _CLEARLY * 10
        )

    def _verdict(self, has_kept: bool) -> str:
        gain, error, alone = self.gains
        margin = max(_CLEAR_GAIN * error, _WORTH_NAMING)
        saving = (
            f"Held-out gain: for rows left out, the check loss is {_percent(gain)} below a "
            f"constant's (standard error {_percent(error)})."
        )
        if not (self.findings or self.idle or has_kept):
            if gain > margin:
                return f"Nothing stands out, though the columns together predict. {saving}"
            return (
                "Nothing was found: no column stands out, and together they do not clearly predict "
                f"better than a constant (the gain's standard error is {_percent(error)})."
            )
        named = " and the ".join(
            ["findings"] * bool(self.findings or self.idle) + ["kept terms"] * has_kept
        )
        start = "" if self.findings else "Nothing stands out. "
        if gain <= 0:
            return (
                f"{start}On held-out rows, this quantile is predicted no better than by a constant."
            )
        if gain - alone < _WORTH_NAMING:
            return f"{start}{saving} Nearly all of it comes from the {named}."
        alone = max(alone, 0)
        return (
            f"{start}{saving} The {named} alone give {_percent(alone)}, and many weak or joint "
            f"effects the other {_percent(round(gain, 2) - round(alone, 2))}."
        )

    def cautions(self, screening: Screening) -> list[str]:
        cautions, tau, n = [], screening.tau, screening.design.n_rows
        if self.disputed:
            cautions.append(
                f"The sampler's chains disagree about {join_names(self.disputed)}, so the "
                f"probabilities are unsteady. Try draws={5 * self.n_draws}."
            )
        if self.is_full:
            cautions.append(
                "The models hold as many terms as they can, so effects may be missing from the "
                "findings. Keep the surest with keep=, and search again."
            )
        if self.model is not None and min(tau, 1 - tau) * (n + 1) < 1:
            cautions.append(
                f"{n} rows say nothing of a quantile beyond 1 in {n + 1}, so this one is too near "
                "the centre. Use more rows, or a tau nearer 0.5."
            )
        if self.model is not None and screening.n_candidates > len(self.names):
            cautions.append(
                "If the columns were pre-screened on these same rows, the held-out gain is "
                "optimistic and the quantiles are too close together. Pass all the columns."
            )
        return cautions

    def plot(self, screening: Screening, ax: Any) -> Any:
        return screening.plot("qbic3", None, ax)

    def plot_inclusion(self, ax: Any) -> Any:
        labels = [
            f"{self.names[int(found.members[0])]}"
            + (f" +{len(found.members) - 1}" if len(found.members) > 1 else "")
            for found in self.findings
        ]
        return plot_inclusion(
            self.chances,
            self.names,
            [(found.members, found.probability) for found in self.findings],
            labels,
            title=f"{'Findings' if labels else 'No finding'} for the {self.fit.tau:g} quantile of "
            f"{self.fit._design.response}",
            ax=ax,
        )


def _name_stand_ins(names: list[Hashable]) -> str:
    return join_names(names, limit=_STAND_INS if len(names) <= _STAND_INS else _STAND_INS - 1)


def _format_probability(probability: float) -> str:
    return ">0.99" if probability > 0.99 else f"{probability:.2f}"


def _percent(share: float) -> str:
    return f"{share:z.0%}"
