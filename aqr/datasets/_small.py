"""The small data sets that are installed with the package."""

import pandas as pd

from aqr._io.reader import read_data
from aqr.datasets._birthweight import fetch_birthweight
from aqr.datasets._folder import FOLDER


def _load(name: str) -> pd.DataFrame:
    return read_data(FOLDER / f"{name}.csv")


def load_birthwt() -> pd.DataFrame:
    """Load the weights of 189 babies born in Springfield, Massachusetts, in 1986.

    Returns
    -------
    pandas.DataFrame
        The response ``bwt`` (grams), and the mother's ``age`` (years), ``lwt`` (weight before
        pregnancy, pounds), ``race``, ``smoke``, ``ptl`` (earlier premature labours), ``ht``
        (hypertension), ``ui`` (uterine irritability) and ``ftv`` (visits to a physician in the
        first trimester).

    Notes
    -----
    From Hosmer and Lemeshow (1989), by way of R's MASS. Its column ``low`` is left out, because
    that is the response cut at 2,500 g.
    """
    births = _load("birthwt")
    return births.astype(dict.fromkeys(births.columns.drop("race"), "int64"))


def load_barro() -> pd.DataFrame:
    """Load 161 national growth rates, with 13 of their determinants.

    Returns
    -------
    pandas.DataFrame
        The response ``y.net`` (annual change in GDP per head) and 13 covariates, named as in R.
        The index names the country and the last year of the decade, as in ``Algeria75``.

    Notes
    -----
    Barro and Lee's data as used by Koenker and Machado (1999), by way of R's quantreg.
    """
    return _load("barro").set_index("country")


def load_gasoline() -> pd.DataFrame:
    """Load the octane numbers and near-infrared spectra of 60 samples of gasoline.

    Returns
    -------
    pandas.DataFrame
        The response ``octane``, and log(1/reflectance) at 401 wavelengths: ``nm900``, ``nm902``,
        ..., ``nm1700``.

    Notes
    -----
    From Kalivas (1997), by way of R's pls.
    """
    return _load("gasoline")


def load_breast_cancer() -> pd.DataFrame:
    """Load the times to relapse or death of 686 women with breast cancer.

    Returns
    -------
    pandas.DataFrame
        The response is ``days`` with ``event``, which is 1 for a relapse or death, and 0 if the
        woman had neither when she was last seen. The others are ``hormone_therapy`` and
        ``menopause`` (1 for yes), ``age`` (years), ``tumour_size`` (mm), ``grade`` (1 to 3),
        ``nodes`` (the lymph nodes with cancer), and the levels of the receptors for
        ``progesterone`` and ``oestrogen``.

    Notes
    -----
    From a trial of the German Breast Cancer Study Group, 1984 to 1989, as used by Royston and
    Altman (2013), by way of ``gbsg`` in R's survival.
    """
    return _load("breast_cancer").astype("int64")


def load_schools() -> pd.DataFrame:
    """Load the mathematics scores of 7,185 pupils in 160 US high schools.

    Returns
    -------
    pandas.DataFrame
        The response ``score``, and ``school``, the id to give as ``cluster=``. The pupil is
        described by ``ses`` (socio-economic status), ``female`` and ``minority``. The school is
        described by ``catholic``, ``school_size``, ``school_ses`` (the mean status there) and
        ``academic_share`` (of its pupils, on the academic track).

    Notes
    -----
    From the survey High School and Beyond, by way of ``MathAchieve`` in R's nlme.
    """
    whole = ["school", "female", "minority", "catholic", "school_size"]
    return _load("schools").astype(dict.fromkeys(whole, "int64"))


def load_birthweight_sample() -> pd.DataFrame:
    """Load the 65 women of the paper's birth-weight study, with 546 of its 24,526 probes.

    Returns
    -------
    pandas.DataFrame
        The first 552 columns of `fetch_birthweight`: the response ``birth_weight`` (kg), ``age``
        (years), ``gestational_age`` (weeks), ``parity``, ``cotinine`` (in the mother's blood,
        ng/ml), ``bmi``, and then the probes, which measure gene expression in her blood.

    Notes
    -----
    From Votavova et al. (2011), Placenta 32:763, GEO series GSE27272. The probes are the first in
    the series' table, and were not chosen for any link with birth weight. None of the 22 that Li,
    Kong and Zerom name is among them. They analyse 64 of these women, and do not say which.
    """
    return fetch_birthweight(path=FOLDER / "GSE27272_first_546_probes.txt.gz")
