"""A formula and a table become a response and candidate terms; a model's terms become a design."""

from aqr._formula.design import Design, Term
from aqr._formula.notes import Notes
from aqr._formula.preparation import prepare
from aqr._formula.problem import Problem

__all__ = ["Design", "Notes", "Problem", "Term", "prepare"]
