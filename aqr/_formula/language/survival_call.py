"""The response ``Surv(time, event)`` is taken apart into its two operands."""

import re

from aqr._formula.language.syntax import STRING, WORD, Token

_OPENING = re.compile(r"Surv\s*\(")
_PIECE = re.compile(rf"{STRING}|`[^`]*`|[()\[\]{{}},]", re.DOTALL)
_ARGUMENT = re.compile(r"\s*(?:(?P<name>\w+)\s*=(?!=)\s*)?(?P<value>.*?)\s*", re.DOTALL)
_RIGHT = ("'right'", '"right"')
_USAGE = (
    "Write Surv(time, event), with one column or expression for each. Only times that are censored "
    "on the right can be fitted: not intervals, late entry or competing risks."
)


def survival_operands(response: Token) -> tuple[Token, Token] | None:
    """Return the time and the event, or None if the response is no call of Surv()."""
    opening = _OPENING.match(response.text)
    if opening is None or response.kind != "code":
        return None
    named: dict[str, Token] = {}
    unnamed: list[Token] = []
    for start, stop in _arguments(response, opening.end()):
        match = _ARGUMENT.fullmatch(response.text, start, stop)
        if match is None or not match["value"] or match["name"] in named:
            raise response.error(_USAGE)
        text = match["value"]
        kind = "name" if re.fullmatch(WORD, text) else "code"
        token = Token(kind, text, response.start + match.start("value"), response.source)
        if match["name"] is None:
            unnamed.append(token)
        elif not (match["name"] == "type" and text in _RIGHT):
            named[match["name"]] = token
    free = [name for name in ("time", "event") if name not in named]
    if len(free) != len(unnamed) or len(named) + len(unnamed) != 2:
        raise response.error(_USAGE)
    named |= dict(zip(free, unnamed, strict=True))
    return named["time"], named["event"]


def _arguments(call: Token, start: int) -> list[tuple[int, int]]:
    """Return where in the call's text each argument starts and stops."""
    spans, depth = [], 0
    for piece in _PIECE.finditer(call.text, start):
        if depth == 0 and piece[0] in (",", ")"):
            spans.append((start, piece.start()))
            start = piece.end()
            if piece[0] == ")":
                break
        else:
            depth += (piece[0] in ("(", "[", "{")) - (piece[0] in (")", "]", "}"))
    if start != len(call.text):
        raise call.error(_USAGE)
    return spans
