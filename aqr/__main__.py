"""The command line: ``python -m aqr DATA [ASSAY ...] "FORMULA" --tau 0.3``."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import aqr
from aqr._methods.aqfs.registry import SELECTORS
from aqr.datasets import _BUNDLED

_OPTIONAL = ("draws", "calibrate")  # Unless given, these keep the defaults of aqfs.
_READING_OPTIONS = ("sep", "decimal", "encoding", "sheet", "header")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m aqr",
        description="Find the terms that drive a quantile of the response, and print a summary.",
        epilog='example: python -m aqr gasoline "octane ~ ." --tau 0.3 --plots figures',
    )
    selectors = [name or "none" for name in SELECTORS]
    add = parser.add_argument
    add("data", metavar="DATA", help=f"a file, or a bundled data set: {', '.join(_BUNDLED)}")
    add("assays", nargs="*", metavar="ASSAY", help="tables to join to DATA by their sample ids")
    add("formula", metavar="FORMULA", help='such as "y ~ ."')
    add("--tau", type=float, nargs="+", default=[0.5], help="one or more quantile levels (0.5)")
    add("--select", choices=selectors, default="qbic3", help="how to choose the model (qbic3)")
    add("--steps", type=int, help="the length of the path (n / log n)")
    add("--draws", type=int, metavar="N", help="the models that --select average draws (400)")
    add("--spline-df", type=int, help="the columns of each spline (n^(1/5))")
    add("--keep", nargs="+", default=(), metavar="TERM", help="terms that are in every model")
    add("--weights", metavar="COLUMN", help="the column of row weights")
    add("--cluster", metavar="COLUMN", help="the id that dependent rows share")
    add("--missing", choices=["rows", "columns", "median", "raise"], default="rows",
        help="what to do about missing values (drop rows)")  # fmt: skip
    add("--calibrate", action="store_const", const=True, help="correct quantiles on held-out rows")
    add("--plots", type=Path, metavar="DIR", help="save the plots here, as PNG files")
    add("--version", action="version", version=f"aqr {aqr.__version__}")
    add = parser.add_argument_group("reading a file").add_argument
    add("--on", nargs="+", metavar="COLUMN", help="the column of sample ids, with ASSAY files")
    add("--transpose", action="store_true", help="the file has a row for each variable")
    add("--sep", help="the character between cells")
    add("--decimal", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1252")
    add("--sheet", help="the name of a workbook's sheet, or of a table in an R file")
    add("--header", action=argparse.BooleanOptionalAction, help="the first row holds the names")
    add("--skip", type=int, default=0, metavar="N", help="ignore the first N lines")
    return parser


def _load(arguments: argparse.Namespace) -> Any:
    if not arguments.assays:
        if arguments.on:
            raise aqr.AqrError("--on names the ids by which ASSAY files are joined. Give one.")
        return _load_one(arguments)
    has_options = (
        arguments.transpose
        or arguments.skip
        or any(getattr(arguments, name) is not None for name in _READING_OPTIONS)
    )
    sheet = _load_one(arguments) if has_options else arguments.data
    with redirect_stdout(sys.stderr):
        return aqr.read_study(sheet, *arguments.assays, on=arguments.on)


def _load_one(arguments: argparse.Namespace) -> Any:
    if not Path(arguments.data).is_file():
        if arguments.data in _BUNDLED:
            return _BUNDLED[arguments.data]()
        if arguments.data.isidentifier():
            raise aqr.DataError(
                f"{arguments.data!r} is neither a file nor a bundled data set "
                f"({', '.join(_BUNDLED)})."
            )
    options = ("transpose", "skip", *_READING_OPTIONS)
    return aqr.read_data(arguments.data, **{name: getattr(arguments, name) for name in options})


def _save_plots(result: Any, folder: Path, select: str) -> None:
    import matplotlib
    import numpy as np

    matplotlib.use("Agg")
    folder.mkdir(parents=True, exist_ok=True)
    for name in ["path", "effects", *["inclusion"] * (select == "average")]:
        file = folder / f"{name}.png"
        np.ravel(getattr(result, f"plot_{name}")())[0].figure.savefig(file, dpi=150)
        print(f"Saved {file}")


def _analyse(arguments: argparse.Namespace) -> str:
    given = {name: value for name in _OPTIONAL if (value := getattr(arguments, name)) is not None}
    result = aqr.aqfs(
        arguments.formula,
        _load(arguments),
        arguments.tau if len(arguments.tau) > 1 else arguments.tau[0],
        select=None if arguments.select == "none" else arguments.select,
        steps=arguments.steps,
        spline_df=arguments.spline_df,
        keep=arguments.keep,
        weights=arguments.weights,
        cluster=arguments.cluster,
        missing=arguments.missing,
        **given,
    )
    summary = result.summary()
    print(summary)
    if arguments.plots:
        _save_plots(result, arguments.plots, arguments.select)
    return " ".join(summary.notes)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a narrow code page must not lose the summary
    status, already_said = 0, ""
    with warnings.catch_warnings(record=True) as caught:
        try:
            already_said = _analyse(arguments)
        except BrokenPipeError:  # the reader, such as head, has seen enough
            pass
        except (aqr.AqrError, OSError) as error:
            print(f"aqr: {error}", file=sys.stderr)
            status = 1
        except KeyboardInterrupt:
            status = 130
    for warning in caught:
        if str(warning.message) not in already_said:
            print(f"aqr: warning: {warning.message}", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())
