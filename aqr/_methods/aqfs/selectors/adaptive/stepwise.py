"""A stepwise search that adds, drops and resizes terms to lower a criterion."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from aqr._methods.aqfs.selectors.adaptive.terms import Model, Option, Terms
from aqr._support.arrays import Floats

# A move must gain this much, so that rounding neither decides between equals nor makes a cycle.
_TIE = 1e-6


class Move(NamedTuple):
    candidate: int
    before: int  # the term's size; 0 is out of the model
    after: int
    change: float  # in the criterion


class Criterion(Protocol):
    def compare(self, base: Model, options: Sequence[Option]) -> tuple[float, Floats]:
        """Return the criterion of `base`, and of `base` with each option; inf if it has no room."""

    def shortlist(self, model: Model) -> list[Option]:
        """Return the additions to the model that are worth trying."""


class Stepwise:
    """Holds a model, the moves that led to it, and the last additions that were undone."""

    def __init__(
        self, criterion: Criterion, terms: Terms, model: Model, advance: Callable[[], None]
    ) -> None:
        self.model = dict(model)
        self.moves: list[Move] = []
        self.undone: list[Move] = []
        self._criterion, self._terms, self._advance = criterion, terms, advance

    def run(self, uphill: int) -> None:
        """Move until nothing helps, not even a run of additions that starts with `uphill` rises."""
        self._revisit()
        while self._grow(uphill) and self._revisit():
            pass

    def add_best(self, options: Sequence[Option]) -> bool:
        """Add the best of these, even uphill. Say whether any had room."""
        if not options:
            return False
        base, values = self._criterion.compare(self.model, options)
        best = _first_least(values)
        if values[best] == np.inf:
            return False
        self._make(Move(options[best][0], 0, options[best][1], float(values[best] - base)))
        return True

    def _grow(self, uphill: int) -> bool:
        """Add terms, and keep those up to the least criterion. Say whether that is any."""
        start = kept = len(self.moves)
        best, rise = dict(self.model), 0.0
        while len(self.moves) - kept <= uphill:
            if not self.add_best(self._criterion.shortlist(self.model)):
                break
            rise += self.moves[-1].change
            if rise < -_TIE:
                self._reconsider(self.moves[-1].candidate)
                best, rise, kept = dict(self.model), 0.0, len(self.moves)
        self.model, self.moves, self.undone = best, self.moves[:kept], self.moves[kept:]
        return kept > start

    def _revisit(self) -> bool:
        """Drop and resize until every term has its best size. Say whether anything changed."""
        start = len(self.moves)
        settled: set[int] = set()
        while waiting := [j for j in self.model if j not in settled]:
            for candidate in reversed(waiting):
                if self._reconsider(candidate):
                    settled.clear()
                settled.add(candidate)
        return len(self.moves) > start

    def _reconsider(self, candidate: int) -> bool:
        self._advance()
        present = self.model[candidate]
        others = {j: size for j, size in self.model.items() if j != candidate}
        options = self._terms.resizings(candidate, present)
        without, values = self._criterion.compare(others, options)
        sizes, values = [0, *(size for _, size in options)], np.append(without, values)
        best, now = _first_least(values), values[sizes.index(present)]
        if not values[best] < now - _TIE:
            return False
        change = float(values[best] - now) if now < np.inf else 0.0
        self._make(Move(candidate, present, sizes[best], change))
        return True

    def _make(self, move: Move) -> None:
        self._advance()
        self.moves.append(move)
        self.model[move.candidate] = move.after
        if not move.after:
            del self.model[move.candidate]


def _first_least(values: Floats) -> int:
    return int((values <= values.min() + _TIE).argmax())
