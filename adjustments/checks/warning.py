"""The library's one warning, its grades, and the one place that issues it."""

import re
import warnings
from collections.abc import Iterable

from pymc_quantile.engine.caller import caller

# A saved fit has only its warnings' texts, so a grade goes by their words. The rest are "Doubt".
GRADES = {
    "Stop": (
        "many ties at the fitted quantile|throughout a group|or more from the classical fit|"
        "does not split the rows|all but rules out|follow-up does not reach|are fitted together|"
        "is not identified|has several modes|^No row is censored|set apart fewer than|"
        "^The effects of .* are related to|holds its group's effect|^In the formula,|"
        "labels that look the same|holds ids as floats|^The lags follow|the cycle closes|"
        "multiplies one curve|^An input of|varies so little beside|^When this fit was made|"
        "did not converge|fit dropped|is read on the scale of|effective parameters, and only|"
        "so it is not that quantile|^The draws are wider|^Both the quantile and its scale|"
        "no sampler statistics|were not adjusted|far from the data's own fit|"
        "^The spread of the draws|^The data in idata|scale may not be positive|may have no mean|"
        "of the counterfactual lies far outside|^The instruments are weak|"
        "plainly contradict the shape"
    ),
    "Note": (
        "so LID spread|is not a step in which|are extrapolated from the other rows|refits failed|"
        "describes those rows alone|^The levels cross|^The scores leave out|a fitted quantile is a|"
        "values lie beyond the outer|^A guarantee of|no slope to give|could not score|"
        "^A plane passes|sets that share no row|were made before this adjustment|"
        "lie inside the threshold|^The bar absorbs|a single PSU in|keeps its shape"
    ),
}


class QuantileWarning(UserWarning):
    """A result exists, but there is a reason not to trust it. The message says what to try.

    Examples
    --------
    To make a script stop at the first one:

    >>> import warnings
    >>> warnings.simplefilter("error", pmq.QuantileWarning)
    """

    @property
    def grade(self) -> str:
        """One of "Stop" (do not report), "Doubt" (intervals may cover too little) and "Note"."""
        return next((k for k, words in GRADES.items() if re.search(words, str(self))), "Doubt")


def warn(messages: Iterable[str]) -> None:
    """Issue each message, pointing at the user's own line."""
    for message in messages:
        warnings.warn(message, QuantileWarning, stacklevel=caller()[1])
