"""The priors that a user gives to the SDs of random effects, by names such as "1|school".

A *factor* is one way to group the rows, such as by school, and a `Membership` lists the factors.
"""

from collections.abc import Sequence

from pymc_quantile.engine.levels import unspaced
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.models.priors.families import Prior
from pymc_quantile.models.priors.from_pymc import GroupSDs


def sd_priors(
    priors: Sequence[Prior], membership: Membership | None
) -> dict[int, tuple[GroupSDs, str]]:
    """Each prior on an SD with its name there, by the number of the factor that it is for.

    Raises if a name is not that of a random effect, or if its factor has several effects.
    """
    factors = membership.factors if membership else ()
    names = {
        f"{'1' if term == 'Intercept' else term}|{factor.name}": number
        for number, factor in enumerate(factors)
        for term in factor.terms
        if not factor.absorbed
    }
    numbers = {unspaced(name): number for name, number in names.items()}
    found = {}
    for prior in priors:
        for name in prior.distributions if isinstance(prior, GroupSDs) else ():
            # A fit's draws call the SD of "1|school" by the name "Intercept|school".
            number = numbers.get(unspaced(name).replace("Intercept|", "1|"))
            if number is None:
                known = f"Those are {listing(names)}." if names else "Add one, as in (1 | school)."
                raise ValueError(
                    f"prior names {name!r}, which is no random effect of the formula. {known}"
                )
            if len(factors[number].terms) > 1:
                raise ValueError(
                    f"prior names {name!r}, but the effects of {factors[number].name} have one "
                    "joint prior for their covariance. Only a factor with a single effect, as in "
                    "(1 | school), takes a prior on its SD. Leave this one out."
                )
            assert isinstance(prior, GroupSDs)
            found[number] = prior, name
    return found
