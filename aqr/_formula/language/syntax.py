"""A formula's text becomes a tree, in time linear in its length. Nothing is evaluated here."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from aqr._errors import FormulaError
from aqr._support.hints import SIGNS_AMONG_TERMS
from aqr._support.limits import MAX_EXPRESSION_LENGTH, MAX_FORMULA_LENGTH, MAX_NESTING

STRING = "|".join(
    rf"{q * 3}(?:[^{q}\\]|\\.|{q}(?!{q}{q}))*+{q * 3}|{q}(?!{q}{q})(?:[^{q}\\]|\\.)*+{q}"
    for q in "'\""
)
WORD = r"""[^\s~+\-*/:^()\[\]{}`'",|=<>!&%$@#;\\?]+"""
NUMBER = re.compile(r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][0-9]*+)?")

_TOKEN = re.compile(rf"(?P<operator>\*\*|[~+\-*/:^()])|(?P<quoted>`[^`]*`)|(?P<name>{WORD})")
_TRAILER = re.compile(r"\s*[(\[]|\.\w+")
_IN_BRACKETS = re.compile(rf"""{STRING}|`[^`]*`|[()\[\]{{}}'"`]""", re.DOTALL)
_SPACE = re.compile(r"\s*")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_PRECEDENCE = (("+", "-"), ("*", "/"), (":",), ("**", "^"))
_CONTEXT = 35  # characters shown on each side of a fault


class Token(NamedTuple):
    kind: str  # operator, name, quoted, number, dot, code or end
    text: str
    start: int
    source: str

    def error(self, message: str) -> FormulaError:
        """Return an error that shows where in the formula this token stands."""
        first = max(0, self.start - _CONTEXT)
        width = min(max(len(self.text), 1), 2 * _CONTEXT)
        last = self.start + width + _CONTEXT
        before = "..." if first else ""
        after = "..." if last < len(self.source) else ""
        line = "".join(char if char.isprintable() else " " for char in self.source[first:last])
        margin = " " * (len(before) + self.start - first)
        return FormulaError(f"{message}\n    {before}{line}{after}\n    {margin}{'^' * width}")


class Chain(NamedTuple):
    """Operands joined, left to right, by operators of equal precedence."""

    first: "Node"
    rest: list[tuple[Token, "Node"]]


Node = Token | Chain


def parse_formula(source: str) -> tuple[Token, Node]:
    """Return the response and the right-hand side."""
    parser = _Parser(source)
    if not any(token.text == "~" for token in parser.tokens):
        raise parser.tokens[-1].error('A formula needs a ~ after its response, as in "y ~ .".')
    response = parser.take()
    if response.text == "~":
        raise response.error('The formula needs a response before the ~, as in "y ~ .".')
    if response.kind in ("operator", "dot") or parser.next.text != "~":
        raise (parser.next if response.kind != "dot" else response).error(
            "The response must be one column or one call, such as log(y) or I(y / 1000). Put a "
            "name with spaces or signs in backticks."
        )
    parser.take()
    return response, parser.terms()


def parse_terms(source: str) -> Node:
    """Return the tree of a right-hand side."""
    return _Parser(source).terms()


class _Parser:
    def __init__(self, source: str) -> None:
        if len(source) > MAX_FORMULA_LENGTH:
            raise FormulaError(
                f"The formula has {len(source):,} characters, and the limit is "
                f"{MAX_FORMULA_LENGTH:,}. Write . for all the other columns."
            )
        self.tokens = list(_tokens(source))
        self.position = 0
        self.next = self.tokens[0]

    def take(self) -> Token:
        token = self.next
        if token.kind != "end":
            self.position += 1
            self.next = self.tokens[self.position]
        return token

    def terms(self) -> Node:
        tree = self._chain(0, 0)
        if self.next.kind != "end":
            raise self._unexpected()
        return tree

    def _chain(self, level: int, depth: int) -> Node:
        if level == len(_PRECEDENCE):
            return self._operand(depth)
        first: Node
        if level == 0 and self.next.text in _PRECEDENCE[0]:  # a leading sign follows the intercept
            first = self.next._replace(kind="number", text="1")
        else:
            first = self._chain(level + 1, depth)
        rest = []
        while self.next.text in _PRECEDENCE[level]:
            rest.append((self.take(), self._chain(level + 1, depth)))
        return Chain(first, rest) if rest else first

    def _operand(self, depth: int) -> Node:
        token = self.take()
        if token.text == "(":
            if depth >= MAX_NESTING:
                raise _too_deep(token)
            inner = self._chain(0, depth + 1)
            if self.next.kind == "end":
                raise token.error("This bracket is never closed.")
            if self.next.text != ")":
                raise self._unexpected()
            self.take()
            return inner
        if token.kind in ("operator", "end"):
            raise token.error("A term is missing here: a column, a call such as I(x), or a dot.")
        return token

    def _unexpected(self) -> FormulaError:
        if self.next.text == "~":
            return self.next.error("There is a ~ too many.")
        if self.next.text == ")":
            return self.next.error("This bracket was never opened.")
        return self.next.error(
            "An operator such as + is missing here. Put a name with spaces in backticks: `a b`."
        )


def _tokens(source: str) -> Iterator[Token]:
    start = _skip_space(source, 0)
    while start < len(source):
        match = _TOKEN.match(source, start)
        if match is None or source.startswith("::", start):
            raise _stray(Token("operator", source[start], start, source))
        kind, end = str(match.lastgroup), match.end()
        if match[0] == ".":
            kind = "dot"
        elif NUMBER.fullmatch(match[0]):
            kind = "number"
        elif kind != "operator":
            while trailer := _TRAILER.match(source, end):
                kind, end = "code", trailer.end()
                if source[end - 1] in _CLOSERS:
                    end = _end_of_brackets(source, end - 1)
        token = Token(kind, source[start:end], start, source)
        if kind != "quoted" and end - start > MAX_EXPRESSION_LENGTH:
            raise token.error(
                f"This term has {end - start:,} characters, and the limit is "
                f"{MAX_EXPRESSION_LENGTH:,}. Compute it as a column of the data."
            )
        yield token
        start = _skip_space(source, end)
    yield Token("end", "", len(source), source)


def _skip_space(source: str, start: int) -> int:
    match = _SPACE.match(source, start)
    return match.end() if match else start


def _end_of_brackets(source: str, start: int) -> int:
    opened: list[Token] = []
    for match in _IN_BRACKETS.finditer(source, start):
        token = Token("operator", match[0], match.start(), source)
        if token.text in _CLOSERS:
            opened.append(token)
            if len(opened) > MAX_NESTING:
                raise _too_deep(token)
        elif token.text in ("'", '"', "`"):
            raise token.error("This quote is never closed.")
        elif len(token.text) == 1:
            if token.text != _CLOSERS[opened.pop().text]:
                raise token.error("This bracket does not match the one that was opened.")
            if not opened:
                return match.end()
    raise opened[-1].error("This bracket is never closed.")


def _stray(token: Token) -> FormulaError:
    if token.text == "`":
        return token.error("This backtick is never closed.")
    for sign, hint in SIGNS_AMONG_TERMS.items():
        if token.source.startswith(sign, token.start):
            return token._replace(text=sign).error(f"{sign!r} has no meaning here. {hint}")
    return token.error(
        f"{token.text!r} has no meaning here. Join terms with +, put arithmetic inside I(), and "
        "put an unusual column name in backticks."
    )


def _too_deep(token: Token) -> FormulaError:
    return token.error(f"Brackets are nested more than {MAX_NESTING} deep. Simplify the formula.")
