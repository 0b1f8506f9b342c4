"""Compile a path's other kernels, while another process compiles its pivots.

`aqr._support.jit` runs this file as a script. The cache is all that passes between the two.
"""

import gc
import sys
from pathlib import Path
from types import ModuleType


def _call_kernels() -> None:
    import numpy as np

    from aqr._engine.screening import ranks
    from aqr._engine.simplex import pivoting
    from aqr._engine.simplex.vertex import Vertex
    from aqr._engine.splines import learn_spline, spline_basis
    from aqr._support.jit import INTERPRETER

    INTERPRETER.seconds_left = 0.0
    x = np.linspace(0, 1, 200)
    order = np.zeros((1, len(x)), ranks.order_type(len(x)))  # as from 129 rows to 32,768
    groups, scores = np.zeros((8, 1), np.intp), np.empty(1)
    ranks._walk(order, groups, x, np.empty(8), scores)
    vertex = Vertex(np.ones(len(x)), 0.5)
    vertex.reserve(1)
    vertex.columns[1] = x
    pivoting.orthogonalise(vertex.columns, 1, np.empty(2), np.empty(2), 0.0)
    vertex.certify(x, 0.0)
    ranks.Ranks(lambda start, stop: x[None], 1, len(x))
    vertex.grow_to(2)
    vertex.interpolate(x.copy())
    spline_basis(x, learn_spline(x, 3))
    vertex.set_signs(x)
    ranks._walk_with_ties(order, groups, 128, x, x, scores)
    ranks.Ranks(lambda start, stop: np.arange(5000.0)[None], 1, 5000)  # with longer keys


if __name__ == "__main__":
    gc.disable()
    # The package's own __init__ would spend a second on pandas.
    sys.modules["aqr"] = package = ModuleType("aqr")
    package.__path__ = [str(Path(__file__).parents[1])]
    _call_kernels()
