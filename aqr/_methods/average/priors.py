"""The model that is averaged over, and its priors.

On the response's own scale, or a shifted logarithm g, the tau quantile is

    Q(tau | x) = q(tau) + sum over j in M of B_j(x)' theta_j(tau) + b(x).

M is a small set of variables, B_j is the basis of variable j, and the background b gives every
column a small linear effect, as ridge regression does. The posterior is taken in two steps.

1. Which variables are in M? A variable that moves any quantile moves the mean of a score of the
   residuals: for their location, their spread or their skew. The three scores are bounded and
   uncorrelated whatever the errors' law, so each is given a normal linear model,

       score = sum over j in M of B_j' beta_j + noise,    beta_j ~ N(0, size * noise variance),

   with b in the first. A Gibbs sampler draws M, with beta and the variances integrated out.

2. Where does each of them act? Quantile regressions at a grid of levels estimate theta_j(tau), with
   a known covariance. Its prior is a mixture of patterns over tau, as in mash (Urbut, Wang,
   Carbonetto and Stephens 2019), some of which are zero over a range of tau.

A finding's probability at tau is that of being in M, times that of theta_j(tau) not being zero.
"""

import numpy as np

from aqr._support.arrays import Floats, Ints

# Step 1. A term is a block of three columns of one variable. Most variables need only one.

EXPECTED_VARIABLES = 5  # their number in M is negative binomial, with twice this variance
FINER_CURVE = 0.1  # the odds of each further block of a curve, once its variable is in M
KEPT_BENDS = 0.5  # the odds of a term of a kept variable, beside its line

# Which of the location, the spread and the skew a term moves, and the chance of that.
MOVES = {
    (1, 0, 0): 0.40,
    (1, 1, 0): 0.25,
    (1, 0, 1): 0.06,
    (1, 1, 1): 0.12,
    (0, 1, 0): 0.10,
    (0, 0, 1): 0.05,
    (0, 1, 1): 0.02,
}
# A term's variance over the noise's, and its chance. The last is for almost no noise.
LOCATION_SIZES = {0.06: 0.5, 0.7: 0.35, 10.0: 0.13, 1000.0: 0.02}
SHAPE_SIZES = {0.08: 1.0}
LOCATION_LINE, SHAPE_LINE = 0.6, 0.8  # the chance that a number's term is its first column alone
CURVE = np.array([1.0, 0.6, 0.25])  # otherwise, the variances of its line, its bowl and its S
FLAT = 1e8  # the variance of the intercept and of a kept column

# The background's variance over the noise's. It is absent with the chance one half.
BACKGROUND_RATIOS = np.append(0, 4.0 ** np.arange(-3, 10))
BACKGROUND_LOG_PRIOR = np.log(np.where(BACKGROUND_RATIOS, 0.5 / (len(BACKGROUND_RATIOS) - 1), 0.5))


def most_terms(n_rows: int) -> int:
    return max(1, min(n_rows // 3, 20 if n_rows < 1000 else 60))


def log_odds_of_entry(n_variables: Ints, n_candidates: int) -> Floats:
    """Return the log odds of a given candidate, in a model that has so many others."""
    return np.log(
        (n_variables + EXPECTED_VARIABLES) / 2 / np.maximum(n_candidates - n_variables, 1)
    )


def dependence_penalty(design_effects: Floats, n_candidates: int) -> Floats:
    """Return what comes off a term's log odds if weights or clusters inflate its evidence d times.

    It must then pass a threshold d times as high. As a prior, that leaves one joint posterior.
    """
    return (design_effects - 1) * (np.log(n_candidates) + 4)


# Step 2

DEVIATION_SIZES = np.array([0.002, 0.02, 0.2, 2.0])  # of theta's changes, over the errors' variance
LEAST_SHIFT = 0.02  # a shift's prior variance is its estimate's square, but at least this
UNUSED = 0.6  # the chance that a curve's bowl, or its S, is zero at every tau
ZERO_HERE = 0.05  # the odds that a pattern happens to pass through zero at the tau asked for
# Reported effects take the first pattern alone. The others would give intervals that are too
# narrow wherever they are nearly right.
ANY_CURVE, EVERY_PATTERN = slice(1), slice(None)
SHIFT = 1  # its place among them
_FARTHEST = 4.0  # gross outliers are not expected to move in proportion
_WALK = 0.05  # the variance of a random walk from the median, about a change of spread
_KNOTS = (-0.5, 0.0, 0.5)  # where an effect on one tail sets in, as normal quantiles


def patterns(z: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each pattern's chance, whether it has a shift, and the covariance of the rest of it.

    `z` are the levels as normal quantiles, and `errors` the standardised errors' quantiles there.
    """
    slopes = np.minimum(np.gradient(errors, z), _FARTHEST)  # quantiles move more in sparse errors
    errors = np.clip(errors - np.interp(0, z, errors), -_FARTHEST, _FARTHEST)

    # An effect that grows with the errors, from each knot into the lower or the upper tail.
    gaps = errors - np.interp(_KNOTS, z, errors)[:, None]
    stretches = np.maximum(gaps[:, None] * [[-1], [1]], 0)
    one_tail = stretches[..., None] * stretches[:, :, None]
    walk = np.outer(slopes, slopes) * np.minimum.outer(abs(z), abs(z)) * (np.outer(z, z) > 0)
    spread, skew = np.outer(errors, errors) + _WALK * walk, slopes * (z * z - 1)
    table = [
        (0.10, 1, one_tail[_KNOTS.index(0)].sum(axis=0) + walk / 2),  # any curve over tau
        (0.45, 1, np.zeros((len(z), len(z)))),  # a shift
        (0.08, 1, spread),  # a shift and a change of spread
        (0.14, 0, spread),  # a change of spread about the median
        (0.05, 0, np.outer(skew, skew)),
        *((0.03, 0, side) for sides in one_tail for side in sides),
    ]
    chances, shifts, covariances = map(np.array, zip(*table, strict=True))
    return chances, shifts, covariances
