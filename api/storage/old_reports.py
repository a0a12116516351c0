"""Converting the reports of file formats 1 to 9, which were only text, to the fields of format 10.

A report is a fit's printed header and its warnings. This is the one place that parses the library's
own sentences. The phrases below are in files that users hold, so they must never change. A new
warning may hide the estimates or intervals that it concerns. A converted one hides nothing, since a
saved fit keeps every number that it had. A warning's grade says how grave it is.
"""

import ast
import re
from typing import Any

from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.fitting.mistakes import mistaken_operators

# Each warning that a fit could save: its code, its grade, and a phrase from its text. The first
# phrase that matches decides, so the order matters.
WARNINGS = [
    ("few-rows", "Doubt", "Too few rows lie beyond the quantile at level"),
    ("rare-term", "Doubt", "Too few rows lie beyond the quantile for"),
    ("outlying-rows", "Doubt", "A few rows with outlying predictors decide"),
    ("screened-terms", "Doubt", "screening kept"),
    ("prior-edge", "Doubt", "reach the edge of the region that bounds the prior"),
    ("ties", "Stop", "many ties at the fitted quantile"),
    ("coarse-rounding", "Doubt", "which is coarse beside the standard errors"),
    ("constant-group", "Stop", "throughout a group of"),
    ("spread-response", "Note", "so LID spread"),
    ("resolution-off-grid", "Note", "is not a step in which"),
    ("off-centre", "Stop", "or more from the classical fit"),
    ("far-sigma", "Doubt", "sigma is far from the size of the"),
    ("curved-and-censored", "Doubt", "makes a censored Score"),
    ("biased-line", "Doubt", "a line across levels biases level"),
    ("lid-misfit", "Stop", "does not split the rows as that quantile should"),
    ("published-prior", "Stop", "all but rules out"),
    ("small-k", "Doubt", "the rows follow a pattern that"),
    ("contradicted-shape", "Stop", "plainly contradict the shape"),
    ("undone-shape", "Note", "Only that curve keeps its"),
    ("forced-order", "Doubt", "Keeping the levels in order moves"),
    ("extrapolated-follow-up", "Note", "are extrapolated from the other rows"),
    ("short-follow-up", "Stop", "The follow-up does not reach level"),
    ("spoiled-levels", "Stop", "These levels are fitted together"),
    ("not-identified", "Stop", "is not identified"),
    ("several-modes", "Stop", "has several modes"),
    ("missed-limit", "Stop", "No row is censored at"),
    ("uneven-clusters", "Doubt", "clusters are so uneven in size"),
    ("few-clusters", "Doubt", "clusters. With under"),
    ("confined-term", "Stop", "set apart fewer than"),
    ("few-periods", "Doubt", "periods. With under"),
    ("autocorrelated", "Doubt", "the residuals are autocorrelated"),
    ("smooth-of-clusters", "Doubt", "degrees of freedom that the clusters or periods give"),
    ("lonely-psu", "Note", "has a single PSU in"),
    ("uneven-tables", "Doubt", "The pooled fits have from"),
    ("few-imputations", "Doubt", "The imputed tables are too few"),
    ("few-groups", "Doubt", "groups, which say little"),
    ("related-effects", "Stop", "a comparison within groups gives"),
    ("second-factor", "Doubt", "The rows are dependent within the groups of"),
    ("error-shape", "Doubt", "The errors have a shape that"),
    ("tiny-groups", "Doubt", "have one or two rows"),
    ("lag-in-groups", "Stop", "holds its group's effect"),
    ("tied-groups", "Doubt", "Group effects take it to be continuous"),
    ("formula-operator", "Stop", "In the formula,"),
    ("lookalike-labels", "Stop", "has labels that look the same"),
    ("float-ids", "Stop", "holds ids as floats"),
    ("unordered-lags", "Stop", "The lags follow the order of the rows, which"),
    ("closed-cycle", "Stop", "the cycle closes at the largest value"),
    ("by-a-number", "Stop", "is a number that multiplies one curve"),
    ("far-input", "Stop", "An input of"),
    ("faint-term", "Stop", "only because it varies so little"),
    ("many-missing", "Note", "The fit describes those rows alone"),
    ("old-exp10", "Stop", "When this fit was made, exp10"),
    ("not-converged", "Stop", "did not converge:"),
    ("rough-normal", "Doubt", "The normal approximation is rough"),
    ("few-excesses", "Doubt", "rows lie beyond the threshold, where"),
    ("not-pareto", "Doubt", "plainly not Pareto"),
    ("threshold-matters", "Doubt", "The answer hangs on the threshold"),
    ("weak-instruments", "Stop", "The instruments are weak at level"),
    ("instruments-disagree", "Doubt", "The instruments disagree at level"),
    ("bar-or-instrument", "Note", "The bar absorbs"),
]
QUOTED = r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\""
# A warning puts the user's own names and labels in quotes.
USERS_TEXT = re.compile(rf"(?<!\w)(?:{QUOTED})(?!\w)")
LEVEL = r"\d(?:\.\d+)?(?:e-\d+)?"
# This matches a list of quantile levels, such as "level 0.1, 0.9" or "level 0.1, 0.2 and 3 more".
LEVEL_LIST = re.compile(rf"\b[Ll]evel ({LEVEL}(?:, {LEVEL})*)( and \d+ more)?")
# In the first sentence of these warnings, whatever is quoted is the name of a term.
CODES_NAMING_TERMS = {"rare-term", "outlying-rows", "off-centre", "forced-order", "confined-term"}
# Each field of `RowCounts`, and the words that follow its number in the header's line "Rows".
ROW_COUNT_WORDS = {
    "used": "used",
    "missing": "dropped for missing values",
    "weightless": "for a weight of zero",
    "outside": "outside the subset",
}


def typed_report(
    title: str, lines: dict[str, str], sampler: str, diagnostics: Any, concerns: list[str]
) -> dict[str, Any]:
    """The saved parts of a `Report`, from the lines of a printed header and the warnings' texts."""
    details = dict(lines)
    formula, rows, prior, intervals = map(details.pop, ("Formula", "Rows", "Prior", "Intervals"))
    model = {
        "title": title,
        "formula": formula,
        "rows": {field: _count(rows, words) for field, words in ROW_COUNT_WORDS.items()},
        "details": details,
        "prior": None if prior == "Flat()" else prior,
    }
    return {
        "model": model,
        "intervals": _intervals(intervals),
        "sampler": sampler,
        "diagnostics": diagnostics,
        "warnings": [_warning(text) for text in concerns],
    }


def mistakes_of_format_1(formula: Formula) -> list[str]:
    """Warnings about two mistakes in a formula that format 1's releases did not report."""
    texts = [str(mistake) for mistake in mistaken_operators(formula)]
    if any(factor.calls({"exp10"}) for factor in formula.factors):
        texts.append(
            "When this fit was made, exp10(x) was computed as x**10 instead of 10**x. Fit it again."
        )
    return texts


def _count(rows: str, words: str) -> int:
    """The number that precedes these `words` in the header's line about rows, or else zero."""
    match = re.search(rf"(\d[\d,]*) {words}", rows)
    return int(match[1].replace(",", "")) if match else 0


def _intervals(line: str) -> dict[str, Any]:
    """The fields of `Intervals`, from the header's line that says how the intervals were made."""
    method, _, factors = line.partition(", clustered by ")
    with_sigma = re.fullmatch(r"(.*) \((sigma.*)\)", method)
    pooled = re.fullmatch(r"pooled over ([\d,]+ imputations) of the group effects", method)
    settings = ""
    if with_sigma:
        method, settings = with_sigma.groups()
    elif pooled:
        method = "pooled over imputations of the group effects"
        settings = pooled[1]
    clustered_by = tuple(factors.split(" and ")) if factors else ()
    return {"method": method, "settings": settings, "clustered_by": clustered_by}


def _warning(text: str) -> dict[str, Any]:
    """The fields of a `QuantileWarning`, from its text. Its first sentence is the finding."""
    # A user's label may hold any words, so labels are blanked out before the text is searched.
    masked = USERS_TEXT.sub(lambda label: "_" * len(label[0]), text)
    matches = ((code, grade) for code, grade, phrase in WARNINGS if phrase in masked)
    code, grade = next(matches, ("old-warning", "Doubt"))
    end = masked.find(". ") + 1 or len(text)
    finding = text[:end]
    advice = text[end + 1 :]

    # A list that was cut short by "and 3 more" is left empty, which stands for any level or term.
    levels = []
    listed = LEVEL_LIST.search(masked[:end])
    if listed and not listed[2]:
        levels = [float(level) for level in listed[1].split(", ")]
    terms = []
    if code in CODES_NAMING_TERMS and not re.search(r"_ and \d+ more", masked[:end]):
        terms = [ast.literal_eval(name) for name in USERS_TEXT.findall(finding)]
    fields = {"code": code, "grade": grade, "levels": levels, "terms": terms}
    return {"finding": finding, "advice": advice, **fields}


def specified_prior(printed: str | None) -> str:
    """The prior as a user gave it, for a file that kept only the printed prior.

    A printed shrinkage prior shows the penalty that cross-validation chose. That differs from table
    to table, so it is removed before the fits of imputed tables are compared.
    """
    return re.sub(r"(AdaptiveLasso|ClippedAbsolute)\(.*", r"\1", printed or "Flat()")
