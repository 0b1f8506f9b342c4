"""Run the forward path on a prepared problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aqr._engine.observations import Limits, Observations
from aqr._engine.screening.scores import Scorer
from aqr._engine.screening.shortlist import RemoteScorer, Shortlist
from aqr._errors import AqrError
from aqr._formula import Problem
from aqr._model.quantreg import RefittedQuantReg
from aqr._model.smooth.inference import kept_bases
from aqr._path.forward import forward_path
from aqr._path.on_dask import DaskRanks, dask_blocks
from aqr._path.partial_screening import PartialScreening
from aqr._path.record import GrowingFit, path_bytes
from aqr._path.screening import Screening
from aqr._path.stopping import default_steps
from aqr._support.jit import INTERPRETER
from aqr._support.memory import require_memory
from aqr._support.progress import Progress, ProgressOption
from aqr._table.lazy import find_client

_QUANTREG = Limits('solver="statsmodels"', ("censoring",), "Leave solver out.")


def _refitted_quantreg(observations: Observations, tau: float) -> GrowingFit:
    _QUANTREG.check(observations)
    return RefittedQuantReg(observations.y, tau, observations.weights)


SOLVERS: dict[str, Callable[[Observations, float], GrowingFit]] = {
    "simplex": Observations.fit,
    "statsmodels": _refitted_quantreg,
}


def make_scorer(
    problem: Problem, steps: int | None = None, progress: ProgressOption = False
) -> Scorer:
    """Sort the candidates, once it is clear that a path of so many steps fits in memory."""
    INTERPRETER.start_job()
    candidates, blocks = problem.candidates, dask_blocks(problem)
    observations = problem.observations
    clusters = observations.units if observations.is_clustered else None
    client = find_client() if blocks else None
    n_remote = 0 if client is None else sum(len(block.places) for block in blocks)
    require_memory(
        path_bytes(problem.n_rows, candidates.count, steps, problem.spline_df, n_remote),
        f"Screening {candidates.count:,} candidates on {problem.n_rows:,} rows",
        "Use fewer steps, rows or candidates, or spread the table over Dask's workers.",
    )
    with Progress("Sorting", len(candidates.ranked), progress) as bar:
        if client is None:
            return Scorer(candidates, bar.advance, clusters=clusters)
        ranks = DaskRanks(client, problem, blocks, clusters, bar.advance)
        return RemoteScorer(candidates, ranks, clusters)


def fit_kept_terms(problem: Problem, tau: float, solver: str = "simplex") -> GrowingFit:
    """Return the model that every path starts from."""
    fit = SOLVERS[solver](problem.observations, tau)
    if (kept := kept_bases(problem, tau)) and fit.add(np.hstack(kept), problem.n_rows - 1) is None:
        raise AqrError(
            f"The kept terms have as many parameters as the data have rows ({problem.n_rows}). "
            "Keep fewer terms, or make them linear with I(x)."
        )
    return fit


def screen(
    problem: Problem,
    tau: float,
    scorer: Scorer | None = None,
    *,
    steps: int | None = None,
    solver: str = "simplex",
    n_candidates: int | None = None,
    seed: int = 0,
    progress: ProgressOption = False,
) -> Screening:
    """Return the path at one tau. Paths on one problem can share a `scorer`."""
    scorer = scorer or make_scorer(problem, steps, progress)
    count = problem.candidates.count
    fit = fit_kept_terms(problem, tau, solver)
    planned = min(count, steps or default_steps(problem.n_rows))
    with Progress(f"Screening at tau {tau:g}", planned, progress) as bar:
        path = forward_path(
            fit, scorer, problem.observations, steps, n_candidates=n_candidates, advance=bar.advance
        )
    screening = Screening(
        design=problem.design(path.entered),
        tau=tau,
        spline_df=problem.spline_df,
        names=problem.names,
        n_candidates=n_candidates or count,
        data_notes=problem.notes.lines(),
        seed=seed,
        entered=np.array(path.entered, np.intp),
        scores=np.array(path.scores),
        p_noise=np.array(path.p_noise),
        losses=np.array(path.losses),
        n_params=np.array(path.n_params),
        all_scores=[step.scores for step in path.standings],
        ending=path.ending,
        solver=solver,
        charged=np.array(path.charged),
    )
    shortlists = [step for step in path.standings if isinstance(step, Shortlist)]
    if not (shortlists and isinstance(scorer, RemoteScorer)):
        return screening
    if complete := scorer.complete(shortlists, problem.observations.given_weights):
        return replace(screening, all_scores=complete)
    return PartialScreening(**vars(screening), leaders=[step.candidates for step in shortlists])
