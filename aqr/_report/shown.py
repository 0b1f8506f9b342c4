"""Results show their summary when printed, and in a notebook."""

from abc import ABC, abstractmethod

from aqr._report.summary import Summary
from aqr._support.hints import Hinting


class Shown(Hinting, ABC):
    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
