"""The paper's three simulated designs."""

from collections.abc import Callable, Iterable
from numbers import Integral
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from aqr._errors import AqrError, DataError
from aqr._support.arrays import Floats, Ints
from aqr._support.checks import check_count, check_fraction, check_seed, explains_options
from aqr._support.memory import require_memory

_LINEAR = (6, 12, 15, 20)
_LOCATION_VARIABLES = {1: _LINEAR, 2: (*_LINEAR, 25, 26), 3: (2, 3, 4)}
_UNIFORM_VARIABLES = {1: {1: 12**0.5}, 2: {1: 12**0.5, 25: 1.0, 26: 1.0}}  # and their ranges


class Example:
    """A simulated data set from one of the paper's designs, with its truth. See `example`.

    Attributes
    ----------
    data : pandas.DataFrame
        The response ``y``, and ``X1`` to ``Xp``.
    """

    def __init__(self, number: int, n: int, p: int, seed: int) -> None:
        self._number, self._p = number, p
        for_slopes, for_data, self._for_draws, self._for_tests = np.random.SeedSequence(seed).spawn(
            4
        )
        uniform_slopes = np.random.default_rng(for_slopes).uniform(0.5, 1.5, len(_LINEAR))
        self._slopes = uniform_slopes if number == 2 else np.ones(len(_LINEAR))
        self.data = self._whole_sample(n, for_data)

    def __repr__(self) -> str:
        return f"<Simulated Example {self._number}: n = {len(self.data)}, p = {self._p}>"

    def active(self, tau: float = 0.5) -> list[str]:
        """Return the variables on which the tau-th quantile depends."""
        spread = () if check_fraction("tau", tau, 0.3) == 0.5 else (1,)
        return [f"X{j}" for j in (*spread, *_LOCATION_VARIABLES[self._number])]

    def draw(self, n: int) -> pd.DataFrame:
        """Return `n` new rows from the same model, different at each call."""
        return self._whole_sample(check_count("n", n), self._for_draws.spawn(1)[0])

    def quantile(self, data: pd.DataFrame, tau: float = 0.5) -> pd.Series:
        """Return the true conditional quantile for each row of `data`."""
        z = NormalDist().inv_cdf(check_fraction("tau", tau, 0.3))
        needed = [f"X{j}" for j in (1, *_LOCATION_VARIABLES[self._number])]
        if not isinstance(data, pd.DataFrame) or not set(needed) <= set(data.columns):
            raise DataError(f"data must be a DataFrame with the columns {', '.join(needed)}.")
        location, scale = self._location_and_scale(lambda j: data[f"X{j}"].to_numpy())
        return pd.Series(location + z * scale, index=data.index, name="y")

    def _whole_sample(self, n: int, seed: np.random.SeedSequence) -> pd.DataFrame:
        require_memory(8 * n * self._p, f"A table of {n:,} by {self._p:,}", "Use a smaller n or p.")
        return self._sample(n, np.arange(1, self._p + 1), seed)

    def _test_rows(self, n: int, names: Iterable[Any]) -> pd.DataFrame:
        """Return new rows with at least these columns, at a cost that does not grow with p.

        Every call gives the same response and true variables, so models meet the same test.
        """
        leading = np.arange(1, max(_LOCATION_VARIABLES[self._number]) + 1)
        wanted = np.array([int(name[1:]) for name in names if name != "y"], np.intp)
        return self._sample(n, np.union1d(leading, wanted), self._for_tests)

    def _sample(self, n: int, numbers: Ints, seed: np.random.SeedSequence) -> pd.DataFrame:
        """Draw the variables of these ascending numbers, which have no gap before a true one."""
        rng = np.random.default_rng(seed)
        columns = np.empty((len(numbers) + 1, n))  # y, then a row for each variable
        errors = rng.standard_normal(n)
        if self._number == 3:
            _fill_equicorrelated(columns[1:], rng)
        else:
            from scipy.special import ndtr

            _fill_autoregressive(columns[1:], numbers, rng)
            for j, width in _UNIFORM_VARIABLES[self._number].items():
                columns[j] = width * ndtr(columns[j])
        location, scale = self._location_and_scale(columns.__getitem__)
        columns[0] = location + scale * errors
        return pd.DataFrame(columns.T, columns=["y", *(f"X{j}" for j in numbers)], copy=False)

    def _location_and_scale(self, x: Callable[[int], Floats]) -> tuple[Floats, Floats]:
        if self._number == 3:
            sin3 = np.sin(2 * np.pi * x(3))
            sin4, cos4 = np.sin(2 * np.pi * x(4)), np.cos(2 * np.pi * x(4))
            g4 = 0.6 * sin4 + 1.2 * cos4 + 1.8 * sin4**2 + 2.4 * cos4**3 + 3 * sin4**3
            return 5 * x(2) + 4 * sin3 / (2 - sin3) + g4, 7 * x(1) ** 2
        location = np.sum([b * x(j) for b, j in zip(self._slopes, _LINEAR, strict=True)], axis=0)
        if self._number == 2:
            location += np.sin(2 * np.pi * x(25)) + 2.5 * x(26) ** 3
        return location, 0.7 * x(1)


def _fill_autoregressive(variables: Floats, numbers: Ints, rng: np.random.Generator) -> None:
    """Standard normal variables with correlation 0.5^|j - k|."""
    rng.standard_normal(out=variables)
    correlations = 0.5 ** np.diff(numbers)
    variables[1:] *= np.sqrt(1 - correlations**2)[:, None]
    for j, correlation in enumerate(correlations):
        variables[j + 1] += correlation * variables[j]


def _fill_equicorrelated(variables: Floats, rng: np.random.Generator) -> None:
    """Each variable averages a uniform of its own and one that all share."""
    shared = rng.random(variables.shape[1])
    rng.random(out=variables)
    variables += shared
    variables /= 2


@explains_options
def example(number: int, n: int = 300, p: int = 3000, *, random_state: Any = 0) -> Example:
    """Simulate one of the three designs of Li, Kong and Zerom.

    In each, ``X1`` drives the spread of a normal error, so it matters at every quantile but the
    median.

    1. Linear in ``X6``, ``X12``, ``X15`` and ``X20``; neighbouring variables correlate at 0.5.
    2. The same with random slopes, and curves in ``X25`` and ``X26``.
    3. Linear in ``X2`` and curved in ``X3`` and ``X4``; all variables correlate at 0.5.

    Parameters
    ----------
    number : {1, 2, 3}
    n, p : int
        The numbers of rows and of variables.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    Example
        With ``.data``, ``.active(tau)``, ``.draw(n)`` and ``.quantile(data, tau)``.
    """
    if not isinstance(number, Integral) or number is True or number not in _LOCATION_VARIABLES:
        raise AqrError(f"The paper's examples are 1, 2 and 3, not {number!r}.")
    p = check_count("p", p, least=max(_LOCATION_VARIABLES[int(number)]))
    return Example(int(number), check_count("n", n), p, check_seed(random_state))
