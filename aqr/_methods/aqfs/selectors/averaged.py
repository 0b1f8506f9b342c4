"""What ``select="average"`` found, and how it reads."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from aqr._formula.candidates import CandidateNames
from aqr._methods.aqfs.selection import Search, Selection
from aqr._methods.average.base import Finding, ModelAverage
from aqr._methods.average.model import AveragedModel
from aqr._methods.average.search.groups import LEVEL
from aqr._model import study
from aqr._model.additive import AdditiveFit
from aqr._model.base import FittedModel
from aqr._path.screening import Screening
from aqr._report.plots.inclusion import plot_inclusion
from aqr._report.summary import Summary, Table, join_names
from aqr._storage import stored
from aqr._support.arrays import Floats

_CLEAR_GAIN, _WORTH_NAMING = 2.5, 0.02  # standard errors, and a share of the loss
_STAND_INS = 3  # that the summary names
_MOST_DECIMALS = 5
_FEW_EFFECTIVE = 0.1  # a share of the rows
_COLUMNS = {
    "lead": object, "members": object, "probability": float, "direction": object, "effect": float,
    "lower": float, "upper": float, "drives": object,
}  # fmt: skip
_NEXT = (
    "For the variables that go with the response, whether or not the effect is their own, use "
    "associations()."
)


@stored("averaged selection")
@dataclass(frozen=True, eq=False, repr=False)
class AveragedSelection(Selection):
    fit: AdditiveFit
    model: ModelAverage | None  # None if there was nothing to explain
    names: CandidateNames
    chances: Floats
    findings: list[Finding] = field(default_factory=list)
    idle: list[Hashable] = field(default_factory=list)  # surely in the model, but not at this tau
    runner_up: Finding | None = None
    disputed: list[Hashable] = field(default_factory=list)  # another seed might decide otherwise
    gains: tuple[float, ...] = (0.0, 0.0)  # over a constant, and its standard error
    n_draws: int = 0
    n_pooled: int = 0  # the candidates that were averaged over
    is_full: bool = False  # whether the models ran out of room
    left_out: Floats = field(default_factory=lambda: np.empty(0))  # each row's held-out quantile
    gains_over_kept: tuple[float, ...] = ()
    n_repeats: int = 0  # the rows that copy another
    is_flat: bool = False  # whether the quantile stays on one tied value

    @property
    def predictor(self) -> FittedModel:
        return self.model or self.fit

    @property
    def label(self) -> str:
        return "average over models"

    def kept_alone(self, screening: Screening, search: Search) -> FittedModel:
        if not isinstance(self.model, AveragedModel):
            return super().kept_alone(screening, search)
        posterior = self.model._posterior.kept_alone(search.problem.observations)
        return replace(self.model, _posterior=posterior)

    @property
    def compared_columns(self) -> list[str]:
        return ["effect", "±"] if isinstance(self.model, AveragedModel) else ["effect"]

    def inclusion(self) -> pd.Series:
        order = np.argsort(-self.chances, kind="stable")
        names = pd.Index(self.names[order], name="term", tupleize_cols=False)
        return pd.Series(self.chances[order], names, name="inclusion")

    def groups(self, probability: float = LEVEL) -> pd.DataFrame:
        found = [finding for finding in self.findings if finding.probability >= probability]
        if probability < LEVEL and self.model and not self.is_flat:
            found += [f for f in self.model._findings_at(probability) if f.probability < LEVEL]
        rows = []
        for finding in found:
            assert self.model is not None
            members = [self.names[j] for j in finding.members.tolist()]
            about = {"lead": members[0], "members": members, "probability": finding.probability}
            rows.append(about | self.model._described(members[0]) | {"drives": finding.drives})
        types = {name: kind for name, kind in _COLUMNS.items() if not rows or name in rows[0]}
        columns = {
            name: pd.Series([r[name] for r in rows], dtype=kind) for name, kind in types.items()
        }
        return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(rows) + 1, name="group"))

    def _table(self) -> Table:
        frame = self.groups()
        stand_ins = [_name_stand_ins(members[1:]) for members in frame.pop("members")]
        if "lower" in frame:
            margins = (frame.pop("upper") - frame.pop("lower")) / 2
            frame.insert(len(frame.columns) - 1, "±", margins)
        if any(stand_ins):
            frame["stand-ins"] = stand_ins
        effects = _like(frame["±"].min()) if "±" in frame and len(frame) else None
        formats = {"effect": effects, "±": effects} if effects else {}
        return Table(frame, "Findings", formats | {"probability": _format_probability})

    def terms_table(self, screening: Screening) -> Table:
        """Beside other quantiles there is no room for a direction, so a term's name explains it."""
        table = self._table()
        names = list(map(_with_contrast, table.frame["lead"], table.frame["direction"]))
        frame = table.frame.drop(columns="lead").assign(
            term=pd.Series(names, table.frame.index, object)
        )
        return Table(
            frame, "Findings (a blank means no clear effect on that quantile)", table.formats
        )

    def summary(self, screening: Screening, call: str) -> Summary:
        facts = [
            ("Response", screening.design.response),
            ("Quantile (tau)", f"{screening.tau:g}"),
            ("Rows (n)", f"{screening.design.n_rows:,}"),
            *study.facts(screening.design),
            ("Candidates (p)", f"{screening.n_candidates:,}"),
            ("Findings", len(self.findings)),
            ("Held-out gain", _with_error(self.gains)),
            *(
                [("Gain over kept terms", _with_error(self.gains_over_kept))]
                if self.gains_over_kept
                else []
            ),
        ]
        table = self._table()
        tables = [replace(table, frame=table.frame.rename_axis(None))] if self.findings else []
        notes = [*self.notes(screening), *self.cautions(screening)]
        notes += study.notes(screening.design, lambda: self.left_out)
        if kept := [recipe.name for recipe in screening.design.recipes[: screening.n_kept]]:
            notes.append(f"Kept in every model: {join_names(kept, limit=12)}.")
        title = "Additive quantile regression, averaged over models"
        return Summary(title, facts, tables, notes + screening.data_notes, call)

    def notes(self, screening: Screening) -> list[str]:
        if self.model is None:
            return [str(screening.explain_ending())]
        notes = [] if self.findings else [self._verdict()]
        if self.idle:
            notes.append(
                "Related to the response, but not clearly at this quantile: "
                f"{join_names(self.idle)}."
            )
        if (next_best := self.runner_up) is not None:
            lead, *others = (self.names[j] for j in next_best.members.tolist())
            group = f"{lead} or a stand-in ({_name_stand_ins(others)})" if others else str(lead)
            probability = _format_probability(next_best.probability)
            notes.append(
                f"Short of a finding: {group}, with probability {probability}. "
                "groups_at(0.5) lists the near misses."
            )
        if self.findings:
            notes += self._key()
        notes.append(
            "The held-out gain is the share of a constant's error (check loss) that the average "
            "saves on rows left out of its fit, ± a standard error."
        )
        if isinstance(self.model, AveragedModel) and screening.design.observations.is_censored:
            notes.append("Each row's fitted value comes from the other rows.")
        if self.n_repeats:
            notes.append(
                f"{self.n_repeats:,} rows repeat another in every column. Each counts as more "
                "weight for that row, and not as a new one."
            )
        if self.n_pooled < len(self.names):
            notes.append(
                f"The table is large, so the average is over {self.n_pooled:,} candidates: the "
                "best by screening, and others evenly spaced. The probabilities allow for them all."
            )
        return [*notes, _NEXT]

    def _key(self) -> list[str]:
        """Explain the table of findings."""
        frame = self._table().frame
        notes = [
            f"A finding has an effect of its own on a quantile, with probability {LEVEL} or more. "
            "effect is the change in the quantile from the variable's 10th to its 90th percentile, "
            "or between its levels, and ± gives a 95% credible interval."
        ]
        if frame["direction"].str.startswith("top: ").any():
            notes.append("Of three or more levels, effect is the range from the lowest to the top.")
        if "±" in frame and (frame["effect"].abs() < frame["±"]).any():
            notes.append(
                "An interval may hold zero if the curve turns back, or if the evidence lies at "
                "nearby quantiles, which the probability draws on more."
            )
        if "stand-ins" in frame:
            notes.append(
                "Stand-ins are columns that the data cannot tell from the lead, which is the one "
                "named. The effect may belong to any of them."
            )
        return notes

    def _verdict(self) -> str:
        gain, error, *_ = self.gains_over_kept or self.gains
        rival = "the kept terms alone" if self.gains_over_kept else "a constant"
        if gain > max(_CLEAR_GAIN * error, _WORTH_NAMING):
            return f"Nothing stands out, though the columns together predict better than {rival}."
        return (
            "Nothing was found: no column stands out, and together they do not clearly predict "
            f"better than {rival}."
        )

    def cautions(self, screening: Screening) -> list[str]:
        cautions, tau, n = [], screening.tau, screening.design.n_rows
        if self.disputed:
            cautions.append(
                f"The sampler's chains disagree about {join_names(self.disputed)}, so another seed "
                f"might give other findings. Try draws={5 * self.n_draws}."
            )
        if self.is_flat and self.idle:
            cautions.append(
                "Many rows share one value of the response, and this quantile stays on it, so "
                "nothing drives it. Choose a tau beyond those rows."
            )
        n_effective = n / np.square(screening.design.observations.relative_weights).mean()
        if n_effective < _FEW_EFFECTIVE * n:
            cautions.append(
                f"The weights are so uneven that the {n:,} rows count as {n_effective:,.0f}, so "
                "effects may be missed. Trim the largest weights."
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
    shown = probability if probability >= LEVEL else min(probability, LEVEL - 0.01)  # no finding
    return ">0.99" if probability > 0.99 else f"{shown:.2f}"


def _like(margin: float) -> str:
    """Return the format that shows two digits of this margin."""
    decimals = 1 - int(np.floor(np.log10(max(margin, 1e-300))))
    return f"z,.{max(decimals, 0)}f" if abs(decimals) <= _MOST_DECIMALS else ".3g"


def _with_contrast(name: Hashable, direction: str) -> Hashable:
    if direction.startswith("top: "):
        return f"{name} (range)"
    return f"{name} ({direction})" if " vs " in direction else name


def _with_error(gains: tuple[float, ...]) -> str:
    return f"{gains[0]:z.1%} ± {gains[1]:.1%}"
