"""When a path ends."""

import math
from typing import Literal

import numpy as np

from aqr._path.criteria import price_per_parameter, qbic

# Past this many rows n / log n steps are over 100, and most would be wasted on noise.
EARLY_STOP_ROWS = 650
PATIENCE = 10

Ending = Literal["steps", "candidates", "rows", "exact", "patience"]


def default_steps(n_rows: int) -> int:
    return max(1, int(n_rows / math.log(max(n_rows, 2))))


class StoppingRule:
    """The paper's n / log n steps, or those asked for. A long or slow default may end early."""

    def __init__(
        self, n_rows: int, n_candidates: int, steps: int | None, is_slow: bool = False
    ) -> None:
        self.steps = default_steps(n_rows) if steps is None else steps
        self._may_stop_early = steps is None and (is_slow or n_rows > EARLY_STOP_ROWS)
        # QBIC3 has the lowest price, so the other criteria have their least values no later.
        self._price = price_per_parameter("qbic3", n_rows, n_candidates)

    def ending(
        self, losses: list[float], n_params: list[float], is_exact: bool, n_open: int
    ) -> Ending | None:
        """Say why the path ends here, if it does. The lists start before step 1."""
        if self._may_stop_early and len(losses) > 1:
            criterion = qbic(np.array(losses[1:]), np.array(n_params[1:]), self._price)
            if len(criterion) - 1 - criterion.argmin() >= PATIENCE:
                return "patience"
        if is_exact:
            return "exact"
        if not n_open:
            return "candidates"
        return "steps" if len(losses) > self.steps else None
