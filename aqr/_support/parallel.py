"""Spread independent jobs over joblib's workers."""

import contextlib
import numbers
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from aqr._errors import AqrError, AqrWarning
from aqr._support.progress import Progress, ProgressOption, check_progress

_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")


def check_jobs(n_jobs: Any) -> None:
    is_whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (is_whole and n_jobs != 0):
        raise AqrError(
            f"n_jobs must be a number of workers, -1 for one on each core, or None, not {n_jobs!r}."
        )


def run_jobs(
    function: Callable[[_Argument], _Result],
    arguments: Sequence[_Argument],
    *,
    n_jobs: int | None,
    label: str,
    progress: ProgressOption,
) -> list[_Result]:
    """Return ``[function(argument) for argument in arguments]``, computed by `n_jobs` workers.

    With ``n_jobs=None`` an enclosing ``joblib.parallel_config`` decides, and without one the jobs
    run here in turn. joblib limits the BLAS threads of its processes, and our kernels use one
    thread in any worker. `AqrWarning` is silenced, since each job would repeat it: the caller
    warns once of whatever matters.
    """
    import joblib

    check_jobs(n_jobs)
    check_progress(progress)
    if n_jobs is not None and n_jobs > 1:
        n_jobs = max(1, min(n_jobs, len(arguments)))
    backend = joblib.parallel.get_active_backend()[0]
    can_stream = backend.supports_return_generator
    parallel = joblib.Parallel(n_jobs, return_as="generator" if can_stream else "list")
    results = []
    # Threads share the warning filters, so only this outer block can restore them reliably.
    with _quietly(), Progress(label, len(arguments), progress) as bar:
        shared = function
        if hasattr(backend, "client") and joblib.effective_n_jobs(n_jobs) > 1:
            # joblib would scatter a large function to one Dask worker, and lose it with that
            # worker. As a task's result it is also sent once, but can be made again.
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = backend.client.submit(lambda: function, pure=False)
        for result in parallel(joblib.delayed(_call)(shared, item) for item in arguments):
            results.append(result)
            bar.advance()
    return results


def _call(function: Callable[[_Argument], _Result], argument: _Argument) -> _Result:
    with _quietly():
        return function(argument)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(action="ignore", category=AqrWarning):
        yield
