"""What to say where a question would move one column and hold another that is tied to it."""

from collections.abc import Mapping, Sequence

from pymc_quantile.engine.warning import QuantileWarning, note
from pymc_quantile.engine.wording import listing
from pymc_quantile.prediction.derived import Derivation, Exclusion


def inseparable(derivation: Derivation, separable: Sequence[str] = ()) -> ValueError:
    """The error for an effect. The `separable` columns can be asked about as the fit stands."""
    remedy = derivation.remedy
    if derivation.kind == "step":
        remedy = (
            f"It is the step {derivation.term}, so there is no slope to give. Ask about "
            f"{derivation.target!r}, or change both in a table and pass that to predict or "
            "counterfactual."
        )
    others = f" Or ask only about other columns, such as {listing(separable)}." if separable else ""
    return ValueError(f"{derivation.finding} {remedy}{others}")


def left_out_as_tied(tied: Mapping[str, Derivation]) -> list[QuantileWarning]:
    """For the columns that a table of all marginal effects leaves out."""
    return [
        note(
            "no-slope",
            f"There is no slope to give for {name!r} alone. {derivation.finding}",
            "Compare predictions for rows in which both are changed.",
            terms=[name],
        )
        for name, derivation in tied.items()
    ]


def impossible_pair(name: str, exclusions: Sequence[Exclusion]) -> ValueError:
    """The error for giving all rows a value of a dummy that other dummies rule out in some."""
    first = exclusions[0]
    siblings = [name, *(exclusion.other for exclusion in exclusions)]
    return ValueError(
        f"No fitted row has {name} = {first.value} with {first.other} = {first.other_value}, and "
        f"this question would make such rows. If {listing(siblings)} are dummies of one category, "
        "make that one column, as pd.from_dummies does, write it in the formula in their place, "
        "and ask about it. "
        f"Otherwise fit only the rows where {first.other} is {first.free_value}."
    )
