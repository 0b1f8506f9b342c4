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
from aqr._io.programs.h5ad import is_h5ad
from aqr._methods.aqfs.registry import SELECTORS
from aqr.datasets import _BUNDLED

# Unless given, these keep the defaults of the function.
_SHARED = ("tau", "keep", "weights", "cluster", "missing")
_OF_AQFS = ("select", "steps", "draws", "spline_df", "calibrate")
_OF_ASSOCIATIONS = ("hidden", "fdr")
_READING_OPTIONS = ("sep", "decimal", "encoding", "sheet", "header")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m aqr",
        description="Find the terms that drive a quantile of the response, or with --associations "
        "all that go with it, and print a summary.",
        epilog='example: python -m aqr gasoline "octane ~ ." --tau 0.3 --plots figures',
    )
    selectors = [name or "none" for name in SELECTORS]
    add = parser.add_argument
    add("data", metavar="DATA", help=f"a file, or a bundled data set: {', '.join(_BUNDLED)}")
    add("assays", nargs="*", metavar="ASSAY", help="tables to join to DATA by their sample ids")
    add("formula", metavar="FORMULA", help='such as "y ~ ."')
    add("--tau", type=float, nargs="+", help="quantile levels (0.5; five for --associations)")
    add("--select", choices=selectors, help="how to choose the model (qbic3)")
    add("--steps", type=int, help="the length of the path (n / log n)")
    add("--draws", type=int, metavar="N", help="the models that --select average draws (160)")
    add("--spline-df", type=int, help="the columns of each spline (n^(1/5))")
    add("--keep", nargs="+", metavar="TERM", help="terms that are in every model")
    add("--weights", metavar="COLUMN", help="the column of row weights")
    add("--cluster", metavar="COLUMN", help="the id that dependent rows share")
    add("--missing", choices=["rows", "columns", "median", "raise", "pairwise"],
        help="what to do about missing values (rows; pairwise for --associations)")  # fmt: skip
    add("--calibrate", action="store_const", const=True, help="correct quantiles on held-out rows")
    add("--plots", type=Path, metavar="DIR", help="save the plots here, as PNG files")
    add("--version", action="version", version=f"aqr {aqr.__version__}")
    add = parser.add_argument_group("testing each variable alone").add_argument
    add("--associations", action="store_true", help="test every candidate, and select no model")
    add("--hidden", type=int, metavar="K", help="also adjust for K principal components (0)")
    add("--fdr", type=float, help="the false discovery rate (0.05)")
    add("--table", type=Path, metavar="FILE", help="save every candidate's row here, as CSV")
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
    has_options = (
        arguments.transpose
        or arguments.skip
        or any(getattr(arguments, name) is not None for name in _READING_OPTIONS)
    )
    if not arguments.assays:
        if arguments.on:
            raise aqr.AqrError("--on names the ids by which ASSAY files are joined. Give one.")
        stays_sparse = is_h5ad(arguments.data) and not has_options
        return arguments.data if stays_sparse else _load_one(arguments)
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


def _save_plots(result: Any, folder: Path, names: list[str]) -> None:
    import matplotlib
    import numpy as np

    matplotlib.use("Agg")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        file = folder / f"{name}.png"
        np.ravel(getattr(result, f"plot_{name}")())[0].figure.savefig(file, dpi=150)
        print(f"Saved {file}")


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options that were given, having refused those of the other analysis."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    foreign = _OF_AQFS if arguments.associations else (*_OF_ASSOCIATIONS, "table")
    for name in sorted(given.keys() & foreign):
        remedy = "does not go with" if arguments.associations else "needs"
        raise aqr.AqrError(f"--{name.replace('_', '-')} {remedy} --associations.")
    options = {
        name: given[name] for name in (*_SHARED, *_OF_AQFS, *_OF_ASSOCIATIONS) if name in given
    }
    if len(options.get("tau", ())) == 1:
        options["tau"] = options["tau"][0]
    if options.get("select") == "none":
        options["select"] = None
    return options


def _analyse(arguments: argparse.Namespace) -> str:
    options = _options(arguments)
    method: Any = aqr.associations if arguments.associations else aqr.aqfs
    result = method(arguments.formula, _load(arguments), **options)
    summary = result.summary()
    print(summary)
    if arguments.table:
        arguments.table.parent.mkdir(parents=True, exist_ok=True)
        result.table.to_csv(arguments.table)
        print(f"Saved {arguments.table}")
    if arguments.plots:
        names = ["path", "effects", *["inclusion"] * (arguments.select == "average")]
        if arguments.associations:
            names = ["volcano", "qq", "manhattan", "effects"]
        _save_plots(result, arguments.plots, names)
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
