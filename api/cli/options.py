"""The commands' arguments."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import pymc_quantile as pmq
from pymc_quantile.inference.bands import HYPOTHESES
from pymc_quantile.templates.zoo import MODELS

PRIORS: dict[str, Any] = {
    "adaptive-lasso": pmq.priors.AdaptiveLasso,
    "clipped": pmq.priors.ClippedAbsolute,
}


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def knots(text: str) -> int | str | None:
    return None if text == "none" else text if text == "auto" else int(text)


COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
LIMIT = {"type": number_or_name, "metavar": "NUMBER|COLUMN"}
SCALE: dict[str, Any] = {"choices": ["formula", "response"], "default": "formula"}
SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}

# The templates' keywords. One that is not given is left to its template's default.
KEYWORDS: dict[str, tuple[dict[str, Any], str]] = {
    "quantiles": ({"type": float, "nargs": "+", "metavar": "LEVEL"}, "default: 0.5"),
    "resolution": ({"type": float, "metavar": "UNIT"}, "to which the response was rounded"),
    "missing": ({"choices": ["drop", "raise"]}, "what to do with incomplete rows"),
    "collinear": ({"choices": ["raise", "drop"]}, "what to do with terms that others imply"),
    "lower": (LIMIT, "a floor at which the response is censored (ald, score, lid)"),
    "upper": (LIMIT, "a ceiling (ald, score, lid)"),
    "event": (COLUMN, "1 where a time was seen, and 0 where it is censored (ald, score, lid)"),
    "weights": (COLUMN, "sampling weights (ald, score, tail)"),
    "frequency": (COLUMN, "row counts (ald, score, tail)"),
    "cluster": (
        COLUMN | {"action": "append"},
        "groups of dependent rows; two columns give two ways (all but lid)",
    ),
    "time": (COLUMN, "dates or numbers, over which errors are dependent (all but lid)"),
    "efficient": (SWITCH, "weight rows by their density (ald, score)"),
    "sigma": ({"type": number_or_name, "metavar": "NUMBER|sample"}, "the scale (ald)"),
    "prior": ({"choices": PRIORS}, "shrink coefficients toward zero (ald)"),
    "noncrossing": (SWITCH, "keep the levels in order (score, joint)"),
    "threshold": ({"type": float, "metavar": "LEVEL"}, "beyond which the law is Pareto (tail)"),
    "width": ({"type": float}, "the span of the pooled levels (joint)"),
    "common_slopes": (SWITCH, "let only the intercept change with the level (joint)"),
    "n_levels": ({"type": int, "metavar": "COUNT"}, "the size of the grid (joint, lid)"),
    "knots": ({"type": knots, "metavar": "COUNT|auto|none"}, "of the spline (lid)"),
    "tail_sd": ({"type": float, "metavar": "SD"}, "of the tails beyond the grid (lid)"),
}

# The arguments of `Survey`, by their flags. It takes --weights too.
DESIGN: dict[str, tuple[dict[str, Any], str]] = {
    "strata": (COLUMN, "each row's stratum"),
    "psu": (COLUMN | {"action": "append"}, "the units that were drawn first; again for each stage"),
    "fpc": (
        LIMIT | {"action": "append"},
        "each stratum's number of PSUs in the population, or the share drawn; again for each stage",
    ),
    "replicates": (COLUMN | {"nargs": "+"}, "replicate weights, such as rep{1..80} in bash"),
    "replicate_scale": ({"type": float, "nargs": "+"}, "what multiplies their squared deviations"),
    "subset": (COLUMN, "true or 1 in the rows to fit"),
}
PAPER = "keep", "drop", "labels", "digits", "stars", "intervals"  # The keywords of `table`.


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pymc-quantile: error: {' '.join(message.split())}. See {self.prog} -h.\n")


def flag_of(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """A second column may follow `--cluster`, unless that word is the table or the formula."""
    top = parser()
    spare = top.parse_known_args(words)[1]
    for k, word in enumerate(words):
        if k > 1 and words[k - 2] == "--cluster" and word in spare:
            return top.parse_args([*words[:k], "--cluster", *words[k:]])
    return top.parse_args(words)


def parser() -> Parser:
    description = "Bayesian quantile regression with valid intervals."
    top = Parser(prog="pymc-quantile", description=description)
    top.add_argument("--version", action="version", version=pmq.__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_fit(commands.add_parser("fit", help="fit a formula to a table"))
    _add_predict(commands.add_parser("predict", help="predict from a saved fit"))
    about = "effects on a population's quantiles, from a saved fit"
    _add_population(commands.add_parser("population", help=about))
    _add_pool(commands.add_parser("pool", help="combine saved fits to imputed tables"))
    commands.add_parser("demo", help="fit the bundled Engel data")
    return top


def _add_fit(fit: Parser) -> None:
    _add_table(fit)
    fit.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + group"')

    add = fit.add_argument_group("the model").add_argument
    add("--model", choices=MODELS, default="ald", help="default: ald")
    for keyword, (settings, meaning) in KEYWORDS.items():
        add(flag_of(keyword), **settings, default=argparse.SUPPRESS, help=meaning)

    add = fit.add_argument_group("a survey's design (ald, score, tail)").add_argument
    for keyword, (settings, meaning) in DESIGN.items():
        add(flag_of(keyword), **settings, help=meaning)

    add = fit.add_argument_group("sampling").add_argument
    add("--draws", type=int, default=1000, help="in each chain; default: 1000")
    add("--chains", type=int, default=4, help="default: 4")
    add("--sampler", default="auto", help="default: auto; laplace is a quick approximation")
    add("--seed", type=int, help="makes the draws repeatable")

    add = _add_results(fit)
    add("--effects", metavar="FILE", help="each group's effects, as .csv or .json")
    add("--spreads", metavar="FILE", help="each group's spread, as .csv or .json")
    add("--margins", metavar="FILE", help="each column's marginal effect, as .csv or .json")
    add("--smooths", metavar="FILE", help="each smooth with its band, as .png, .pdf or .svg")
    add("--return-levels", metavar="FILE", help="those of a tail, as .png, .pdf or .svg")
    add("--save", metavar="FILE", help="the whole fit, for predict or pmq.load")
    add(
        "--bootstrap",
        type=int,
        nargs="?",
        const=200,
        metavar="COUNT",
        help="check the errors by so many refits; default: 200",
    )
    add("--robust", action="append", metavar="TERM", help="print its set for weak instruments")
    add("--bootstrap-output", metavar="FILE", help="that check, as .csv or .json")
    add("--scale", **SCALE, help="of --margins; response undoes a transform such as a log")


def _add_results(command: Parser) -> Callable[..., Any]:
    """What can be asked of any estimates. Returns the way to add to that group."""
    add = command.add_argument_group("results").add_argument
    add("--summary", metavar="FILE", help="the estimates, as .csv or .json")
    add("--table", dest="paper", metavar="FILE", help="for a paper, as .txt, .md, .tex or .html")
    add("--plot", metavar="FILE", help="the estimates by level, as .png, .pdf or .svg")
    add("--prob", type=float, default=0.95, help="the intervals' coverage; default: 0.95")
    add("--simultaneous", action="store_true", help="intervals that hold at all levels at once")
    add("--p-values", action="store_true", help="add them to the estimates")
    add("--test", action="append", metavar="TERM", help="test it at all levels; may be repeated")
    add("--hypothesis", choices=HYPOTHESES, default="zero", help="for --test; default: zero")
    paper = command.add_argument_group("for --table").add_argument
    paper("--keep", nargs="+", metavar="TERM", help="the terms to show, in order")
    paper("--drop", nargs="+", metavar="TERM", help="the terms not to show")
    paper("--label", dest="labels", nargs=2, action="append", metavar=("TERM", "TEXT"))
    paper("--digits", type=int, help="the number of decimals")
    paper("--stars", action="store_const", const=True, help="mark small p-values")
    paper("--intervals", action="store_const", const=True, help="in place of standard errors")
    return add


def _add_pool(command: Parser) -> None:
    command.add_argument("fits", nargs="+", metavar="FIT", help="files from fit --save")
    command.add_argument("--trust", action="store_true", help="let their formulas run any code")
    _add_results(command)("--save", metavar="FILE", help="the pooled fit")


def _add_population(command: Parser) -> None:
    command.add_argument("fit", metavar="FIT", help="a file from fit --save, with many levels")
    question = command.add_mutually_exclusive_group(required=True).add_argument
    question("--effect", **COLUMN, help="of a treatment, or of one more unit for everyone")
    question("--decompose", **COLUMN, help="the gap between its two groups")
    question("--counterfactual", dest="table", metavar="TABLE", help="set beside the fitted rows")
    add = command.add_argument
    add("--paired", **SWITCH, help="whether that table's rows are the fitted units")
    add("--among", choices=["all", "treated"], help="for --effect; default: all")
    add("--reference", metavar="VALUE", help="the group to subtract")
    add("--quantiles", **KEYWORDS["quantiles"][0], help="default: the fitted levels")
    add("--scale", **SCALE, help="response undoes a transform such as a log")
    add("--trust", action="store_true", help="let the saved formula run any code")
    _add_results(command)
    _add_reading(command)


def _add_predict(predict: Parser) -> None:
    predict.add_argument("fit", metavar="FIT", help="a file from fit --save")
    _add_table(predict)
    add = predict.add_argument
    add("--output", metavar="FILE", help=".csv or .json; by default CSV is printed")
    add("--prob", type=float, default=0.95, help="the intervals' coverage; default: 0.95")
    add("--scale", **SCALE, help="response undoes a transform such as a log")
    add("--unseen", choices=["raise", "nan"], default="raise", help="what a new category gives")
    add("--calibration", metavar="TABLE", help="held-out rows that guarantee --coverage")
    instead = predict.add_mutually_exclusive_group().add_argument
    instead(
        "--quantiles", **KEYWORDS["quantiles"][0], help="any levels, if three or more were fitted"
    )
    instead("--coverage", type=float, help="give intervals for new responses, such as 0.9")
    instead("--cdf", action="store_true", help="give the centile of each row's own response")
    instead("--simulate", type=int, metavar="DRAWS", help="give so many new responses for each row")
    instead("--backtest", action="store_true", help="score each level, and test its breaches")
    add("--shortfall", action="store_true", help="give the mean beyond each quantile instead")
    add("--seed", type=int, help="makes --simulate repeatable")
    add("--monotone", **SWITCH, default=True, help="sort levels that cross; the default")
    add("--latent", action="store_true", help="predict the quantiles before censoring")
    add("--effects", **SWITCH, default=True, help="add each row's group effects; the default")
    add("--trust", action="store_true", help="let the saved formula run any code")


def _add_table(command: Parser) -> None:
    kinds = (
        "a CSV, TSV, Excel, Parquet, Feather, Stata, SPSS, SAS or JSON lines file, which may be "
        "compressed; a folder of Parquet files; or - for standard input"
    )
    command.add_argument("table", metavar="TABLE", help=kinds)
    _add_reading(command)


def _add_reading(command: Parser) -> None:
    add = command.add_argument_group("reading the table").add_argument
    add("--encoding", help="of a text file, such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help='"." or ","')
    add("--dates", choices=["dmy", "mdy"], help="whether 03/04/2020 has its day or month first")
    add("--na", nargs="*", metavar="TEXT", help="what a missing value is, besides an empty cell")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, for a folder")
