"""The arguments and flags of each command, with their help."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import pymc_quantile as pmq
from pymc_quantile.cli.readers.text import DELIMITERS
from pymc_quantile.inference.bands import HYPOTHESES
from pymc_quantile.templates.zoo import MODELS

PRIORS: dict[str, Any] = {
    "adaptive-lasso": pmq.priors.AdaptiveLasso,
    "clipped": pmq.priors.ClippedAbsolute,
}


def number_or_name(text: str) -> float | str:
    """Parse a flag's value that is either a number or a word, such as a column's name."""
    try:
        return float(text)
    except ValueError:
        return text


def knots(text: str) -> int | str | None:
    """Parse the value of --knots. argparse shows this function's name if the value is invalid."""
    if text == "none":
        return None
    return text if text == "auto" else int(text)


# Settings of `add_argument` that several flags share.
COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
NUMBER_OR_COLUMN: dict[str, Any] = {"type": number_or_name, "metavar": "NUMBER|COLUMN"}
LEVELS: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "LEVEL"}
SCALE: dict[str, Any] = {"choices": ["formula", "response"], "default": "formula"}
SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}

# Each keyword of the model classes, such as `pmq.ALD`, is a flag of `fit`, with these settings and
# this help. A keyword whose flag is not given keeps its class's default.
TEMPLATE_KEYWORDS: dict[str, tuple[dict[str, Any], str]] = {
    "quantiles": (LEVELS, "the quantile levels to fit; default: 0.5"),
    "resolution": ({"type": float, "metavar": "UNIT"}, "the unit to which the response is rounded"),
    "missing": ({"choices": ["drop", "raise"]}, "what to do with incomplete rows"),
    "collinear": ({"choices": ["raise", "drop"]}, "what to do with collinear terms"),
    "lower": (NUMBER_OR_COLUMN, "a floor at which the response is censored (ald, score, lid)"),
    "upper": (NUMBER_OR_COLUMN, "a ceiling at which the response is censored (ald, score, lid)"),
    "event": (COLUMN, "1 where a time was seen, and 0 where it is censored (ald, score, lid)"),
    "weights": (COLUMN, "sampling weights (ald, score, tail)"),
    "frequency": (COLUMN, "row counts (ald, score, tail)"),
    "cluster": (
        COLUMN | {"action": "append"},
        "groups of dependent rows; two columns give two-way clustering (all but lid)",
    ),
    "time": (COLUMN, "dates or numbers, over which errors are dependent (all but lid)"),
    "efficient": (SWITCH, "weight rows by their density (ald, score)"),
    "sigma": ({"type": number_or_name, "metavar": "NUMBER|sample"}, "the likelihood's scale (ald)"),
    "prior": ({"choices": PRIORS}, "shrink coefficients toward zero (ald)"),
    "noncrossing": (SWITCH, "keep the levels in order (score, joint)"),
    "threshold": ({"type": float, "metavar": "LEVEL"}, "where the Pareto tail begins (tail)"),
    "width": ({"type": float}, "the span of the pooled levels (joint)"),
    "common_slopes": (SWITCH, "let only the intercept change with the level (joint)"),
    "n_levels": ({"type": int, "metavar": "COUNT"}, "the size of the grid of levels (joint, lid)"),
    "knots": ({"type": knots, "metavar": "COUNT|auto|none"}, "the spline's knots (lid)"),
    "tail_sd": ({"type": float, "metavar": "SD"}, "the spread of the tails beyond the grid (lid)"),
}

# These flags of `fit` become the arguments of `pmq.Survey`, together with --weights.
SURVEY_KEYWORDS: dict[str, tuple[dict[str, Any], str]] = {
    "strata": (COLUMN, "each row's stratum"),
    "psu": (COLUMN | {"action": "append"}, "the primary sampling units; repeat it for each stage"),
    "fpc": (
        NUMBER_OR_COLUMN | {"action": "append"},
        "each stratum's number of PSUs in the population, or the share drawn; repeat it for each "
        "stage",
    ),
    "replicates": (COLUMN | {"nargs": "+"}, "replicate weights, such as rep{1..80} in bash"),
    "replicate_scale": (
        {"type": float, "nargs": "+"},
        "the factor on the replicates' squared deviations",
    ),
    "subset": (COLUMN, "true or 1 in the rows to fit"),
}

# These flags become the keywords of `pmq.table`, which writes the file of --table.
PAPER_KEYWORDS = ("keep", "drop", "labels", "digits", "stars", "intervals", "exponentiate")


class CommandParser(argparse.ArgumentParser):
    """A parser that reports a wrong command in one line, without the long usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pymc-quantile: error: {' '.join(message.split())}. See {self.prog} -h.\n")


def flag_of(keyword: str) -> str:
    """The flag for a Python keyword, such as --common-slopes for `common_slopes`."""
    return "--" + keyword.replace("_", "-")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Parse a command line, in which `--cluster firm year` means `--cluster firm --cluster year`.

    argparse cannot give a flag one or two values without also taking a table or a formula that
    follows it. So a second word counts as a column only if it would otherwise be left over.
    """
    top = parser()
    _, left_over = top.parse_known_args(words)
    for position in range(2, len(words)):
        if words[position - 2] == "--cluster" and words[position] in left_over:
            return top.parse_args([*words[:position], "--cluster", *words[position:]])
    return top.parse_args(words)


def parser() -> CommandParser:
    """Build the parser for all the commands."""
    description = "Bayesian quantile regression with valid intervals."
    top = CommandParser(prog="pymc-quantile", description=description)
    top.add_argument("--version", action="version", version=pmq.__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_fit(commands.add_parser("fit", help="fit a formula to a table"))
    _add_predict(commands.add_parser("predict", help="predict from a saved fit"))
    population_help = "effects on a population's quantiles, from a saved fit"
    _add_population(commands.add_parser("population", help=population_help))
    _add_pool(commands.add_parser("pool", help="combine saved fits to imputed tables"))
    commands.add_parser("demo", help="fit the bundled Engel data")
    return top


def _add_fit(fit: CommandParser) -> None:
    _add_table(fit)
    fit.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + group"')

    add = fit.add_argument_group("the model").add_argument
    add("--model", choices=MODELS, default="ald", help="default: ald")
    for keyword, (settings, help_text) in TEMPLATE_KEYWORDS.items():
        add(flag_of(keyword), **settings, default=argparse.SUPPRESS, help=help_text)

    add = fit.add_argument_group("a survey's design (ald, score, tail)").add_argument
    for keyword, (settings, help_text) in SURVEY_KEYWORDS.items():
        add(flag_of(keyword), **settings, help=help_text)

    add = fit.add_argument_group("sampling").add_argument
    add("--draws", type=int, default=1000, help="the draws in each chain; default: 1000")
    add("--chains", type=int, default=4, help="default: 4")
    add("--sampler", default="auto", help="default: auto; coordinate is always exact")
    add("--seed", type=int, help="makes the draws repeatable")

    add = _add_results(fit)
    add("--effects", metavar="FILE", help="each group's effects, as .csv or .json")
    add("--spreads", metavar="FILE", help="each group's spread, as .csv or .json")
    add("--margins", metavar="FILE", help="each column's marginal effect, as .csv or .json")
    add("--smooths", metavar="FILE", help="each smooth with its band, as .png, .pdf or .svg")
    add("--return-levels", metavar="FILE", help="a tail's return levels, as .png, .pdf or .svg")
    add("--save", metavar="FILE", help="the whole fit, for predict or pmq.load")
    add(
        "--bootstrap",
        type=int,
        nargs="?",
        const=200,
        metavar="COUNT",
        help="check the standard errors by this many refits; default: 200",
    )
    add(
        "--robust", action="append", metavar="TERM", help="print its weak-instrument confidence set"
    )
    add("--bootstrap-output", metavar="FILE", help="the bootstrap's table, as .csv or .json")
    add(
        "--scale", **SCALE, help="the scale of --margins; response undoes a transform such as a log"
    )


def _add_results(command: CommandParser) -> Callable[..., Any]:
    """Add the flags for results that `fit`, `pool` and `population` share.

    The result is the `add_argument` of their group, so that a command can add its own.
    """
    add = command.add_argument_group("results").add_argument
    add("--summary", metavar="FILE", help="the estimates, as .csv or .json")
    add(
        "--table", dest="paper", metavar="FILE", help="a paper's table, as .txt, .md, .tex or .html"
    )
    add("--plot", metavar="FILE", help="the estimates by level, as .png, .pdf or .svg")
    add("--along", **COLUMN, help="draw --plot along a category's values, as in an event study")
    add("--prob", type=float, default=0.95, help="the intervals' coverage; default: 0.95")
    add("--simultaneous", action="store_true", help="intervals that hold at all levels at once")
    add("--p-values", action="store_true", help="add p-values to the estimates")
    add(
        "--test", action="append", metavar="TERM", help="test a term at all levels; may be repeated"
    )
    add("--hypothesis", choices=HYPOTHESES, default="zero", help="for --test; default: zero")
    add_style = command.add_argument_group("for --table").add_argument
    add_style("--keep", nargs="+", metavar="TERM", help="the terms to show, in order")
    add_style("--drop", nargs="+", metavar="TERM", help="the terms not to show")
    add_style("--label", dest="labels", nargs=2, action="append", metavar=("TERM", "TEXT"))
    add_style("--digits", type=int, help="the number of decimals")
    add_style("--stars", action="store_const", const=True, help="mark small p-values")
    add_style(
        "--intervals", action="store_const", const=True, help="show these, not standard errors"
    )
    add_style(
        "--exponentiate", action="store_const", const=True, help="ratios, after a logged response"
    )
    return add


def _add_pool(command: CommandParser) -> None:
    command.add_argument("fits", nargs="+", metavar="FIT", help="files from fit --save")
    command.add_argument("--trust", action="store_true", help="let their formulas run any code")
    add = _add_results(command)
    add("--save", metavar="FILE", help="the pooled fit")


def _add_population(command: CommandParser) -> None:
    command.add_argument("fit", metavar="FIT", help="a saved fit of many levels, or of a tail")
    add_question = command.add_mutually_exclusive_group(required=True).add_argument
    add_question(
        "--effect",
        **COLUMN,
        action="append",
        help="a treatment, or a number to raise by one for everyone; repeat it for several",
    )
    add_question("--all-effects", action="store_true", help="the effect of every column")
    add_question("--decompose", **COLUMN, help="split the gap between this column's two groups")
    add_question(
        "--counterfactual",
        dest="table",
        metavar="TABLE",
        help="rows to compare with the fitted rows",
    )
    add = command.add_argument
    add("--paired", **SWITCH, help="whether that table's rows are the fitted units")
    add("--among", choices=["all", "treated"], help="for --effect; default: all")
    add("--detailed", action="store_true", help="for --decompose: give each column's part too")
    add("--reference", metavar="VALUE", help="the group to subtract")
    add("--quantiles", **LEVELS, help="default: the fitted levels")
    add("--scale", **SCALE, help="response undoes a transform such as a log")
    add("--trust", action="store_true", help="let the saved formula run any code")
    _add_results(command)
    _add_reading(command)


def _add_predict(predict: CommandParser) -> None:
    predict.add_argument("fit", metavar="FIT", help="a file from fit --save")
    _add_table(predict)
    add = predict.add_argument
    add("--output", metavar="FILE", help=".csv or .json; by default CSV is printed")
    add("--prob", type=float, default=0.95, help="the intervals' coverage; default: 0.95")
    add("--scale", **SCALE, help="response undoes a transform such as a log")
    add("--unseen", choices=["raise", "nan"], default="raise", help="what a new category gives")
    add("--calibration", metavar="TABLE", help="held-out rows that guarantee --coverage")
    add_question = predict.add_mutually_exclusive_group().add_argument
    add_question("--quantiles", **LEVELS, help="any levels, if three or more were fitted")
    add_question("--coverage", type=float, help="give intervals for new responses, such as 0.9")
    add_question("--cdf", action="store_true", help="give the centile of each row's own response")
    add_question(
        "--simulate", type=int, metavar="DRAWS", help="give so many new responses for each row"
    )
    add_question("--backtest", action="store_true", help="score each level, and test its breaches")
    add("--shortfall", action="store_true", help="give the mean beyond each quantile instead")
    add("--seed", type=int, help="makes --simulate repeatable")
    add("--monotone", **SWITCH, default=True, help="sort levels that cross; the default")
    add("--latent", action="store_true", help="predict the quantiles before censoring")
    add("--effects", **SWITCH, default=True, help="add each row's group effects; the default")
    add("--trust", action="store_true", help="let the saved formula run any code")


def _add_table(command: CommandParser) -> None:
    """Add the argument for the input table, with the flags that say how to read it."""
    kinds = (
        "a CSV, TSV, Excel, Parquet, Feather, Stata, SPSS, SAS or JSON lines file, which may be "
        "compressed as .gz, .bz2, .xz, .zst or .zip; a folder of Parquet files; or - for standard "
        "input"
    )
    command.add_argument("table", metavar="TABLE", help=kinds)
    _add_reading(command)


def _add_reading(command: CommandParser) -> None:
    add = command.add_argument_group("reading the table").add_argument
    add("--encoding", help="the encoding of a text file that is not Unicode, such as cp1252")
    add("--delimiter", choices=DELIMITERS, metavar="MARK", help='",", ";", "|", tab or space')
    add("--decimal", choices=[".", ","], metavar="MARK", help='"." or ","')
    add("--dates", choices=["dmy", "mdy"], help="whether 03/04/2020 has its day or month first")
    add("--na", nargs="*", metavar="TEXT", help="what a missing value is, besides an empty cell")
    add("--sheet", metavar="NAME", help="the sheet of a workbook to read")
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster on which to read a folder")
