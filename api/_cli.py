"""The command line: a thin layer over `ALD`."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import pandas as pd

import pymc_quantile as pmq


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. An error is one line on standard error, and the exit status 1."""
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmq.QuantileWarning)  # The printed fit shows them.
            options.run(options)
    except (OSError, TypeError, ValueError) as error:
        print("pymc-quantile: error:", *str(error).split(), file=sys.stderr)
        return 1
    return 0


def _fit(options: argparse.Namespace) -> None:
    with open(options.file, "rb") as file:
        try:
            data = pd.read_csv(file, low_memory=False)
        except ValueError as error:
            raise ValueError(f"Cannot read {options.file} as a UTF-8 CSV file: {error}") from None
    template = pmq.ALD(options.formula, data, options.quantiles, resolution=options.resolution)
    print(template.fit(random_seed=options.seed))


def _demo(options: argparse.Namespace) -> None:
    print("Food spending and income of 235 Belgian households (Engel, 1857).\n")
    fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.1, 0.5, 0.9]).fit(random_seed=1)
    gap = fit.contrast({(0.9, "income"): 1, (0.1, "income"): -1})
    print(fit)
    print(
        f"\nThe slope at level 0.9 exceeds that at 0.1 by {gap['estimate']:.3f} "
        f"(95% interval {gap['lower']:.3f} to {gap['upper']:.3f})."
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pymc-quantile", description="Bayesian quantile regression with valid intervals."
    )
    parser.add_argument("--version", action="version", version=pmq.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fit = commands.add_parser("fit", help="fit a formula to a CSV file")
    fit.add_argument("file", metavar="FILE", help="a comma-separated file with a header row")
    fit.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + group"')
    fit.add_argument(
        "--quantiles", type=float, nargs="+", default=[0.5], metavar="LEVEL", help="default: 0.5"
    )
    fit.add_argument("--resolution", type=float, help="the unit to which the response was rounded")
    fit.add_argument("--seed", type=int, help="makes the draws repeatable")
    fit.set_defaults(run=_fit)

    commands.add_parser("demo", help="fit the bundled Engel data").set_defaults(run=_demo)
    return parser
