"""The library's one warning, and the one place that issues it."""

import warnings
from collections.abc import Iterable

from pymc_quantile.engine.caller import caller


class QuantileWarning(UserWarning):
    """A result exists, but there is a reason not to trust it. The message says what to try.

    Examples
    --------
    To make a script stop at the first one:

    >>> import warnings
    >>> warnings.simplefilter("error", pmq.QuantileWarning)
    """


def warn(messages: Iterable[str]) -> None:
    """Issue each message, pointing at the user's own line."""
    for message in messages:
        warnings.warn(message, QuantileWarning, stacklevel=caller()[1])
