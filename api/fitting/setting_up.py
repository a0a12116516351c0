"""From a table that has been read to the set-up of its fit. Whatever is wrong raises here.

    set_up -> (set_up_tail ->) set_up_with_ties -> set_up_features -> one kind of `Setup`

A new table comes here through `defaults.py`. A fold or a resample comes here directly, and so keeps
the defaults that its whole table chose.

A set-up holds all that is known of a fit before sampling. A method holds the options of a model
such as `ALD`, without the data. Only the `Tail` model, for extreme quantiles, passes through
`set_up_tail`. Ties are equal responses, and features are such things as group effects, splines and
weights.
"""

from pymc_quantile.extensions.tails.fitting import TailMethod, set_up_tail
from pymc_quantile.extensions.ties.treatment import set_up_with_ties
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.plain import PlainSetup
from pymc_quantile.fitting.setup import Setup
from pymc_quantile.fitting.table import InMemoryTable, Table


def set_up(method: Method, table: Table) -> Setup:
    """Do all that comes before sampling. An error also mentions any heavy loss of rows."""
    with table.row_usage.noting_missing_values():
        if isinstance(table, InMemoryTable):
            method, notes = method.suited_to(table.tau, len(table.rows.y))
            table = table._replace(choices=table.choices.with_warnings(notes))

        if isinstance(method, TailMethod):
            setup: Setup = set_up_tail(method, table)
        else:
            setup = set_up_with_ties(method, table)

        if isinstance(setup, PlainSetup):
            setup.method.require_valid(setup.posterior)
        _ = setup.prior  # This raises if the prior does not suit the terms.
    return setup
