"""Fuzz the formula parser, with evaluation switched off. Needs atheris.

    python tests/fuzz_formula.py -max_total_time=120 -max_len=200

Any text must give terms or an `AqrError`. A term's code must be readable Python, and its patsy
spelling must parse again to the same columns.
"""

import ast
import sys
import warnings

import atheris
import numpy as np
import pandas as pd
import scipy  # noqa: F401  (loaded first, so that only aqr is instrumented)

with atheris.instrument_imports(include=["aqr._formula", "aqr._table"]):
    from aqr._errors import AqrError
    from aqr._formula.language.expansion import expand
    from aqr._table.names import ColumnNames

COLUMNS = ["y", "a", "b", "a.b", "a b", "a-b", "C", "class", "it's", "1x", "é", 0, 2.5]
NAMES = ColumnNames(pd.Index(COLUMNS, dtype=object))
SCOPE = {"k": 4, "v": [1.5, 2], "z": np.ones(9), "f": np.log, "m": np}
VOCABULARY = (
    "a b a.b . . + - : * / ** ^ ( ) ( ) ) ) [ ] ` ' \" , = 1 0 2 ~ k v z f( m. np. I( C( Q( bs( "
    "log( c( poly( factor( `a-b` Q('a') Q(0) df= .abs() == if else not TRUE \\ _aqr_column_0"
)
WORDS = VOCABULARY.split()


def check(data):
    # High bytes stand for whole words, so that mutations reach deep into the grammar.
    text = "".join(chr(byte) if byte < 128 else WORDS[byte % len(WORDS)] for byte in data[1:])
    mode = data[0] % 4 if data else 0
    formula = (text, f"y ~ {text}", f"y ~ I({text})", data[1:].decode(errors="surrogateescape"))
    try:
        expansion = expand(formula[mode], [], NAMES, SCOPE, 9)
    except AqrError:
        return
    for recipe in list(expansion.recipes.values())[:5]:
        for part in recipe.parts:
            for code in filter(None, (part.code, part.options, part.patsy)):
                ast.parse(code, mode="eval")
            assert set(part.columns) <= set(COLUMNS)
            # Only evaluation can tell whether an attribute exists.
            if not part.options and "." not in part.code.replace("np.", ""):
                again = expand(f"`1x` ~ I({part.patsy})", [], NAMES, SCOPE, 9)
                assert set(again.recipes[0].columns) == set(part.columns), part


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
