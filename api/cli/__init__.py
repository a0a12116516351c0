"""The `pymc-quantile` command line.

`options` declares the flags, and `commands` runs each command by calling the public library.
`readers/` reads the input tables, `outputs` writes the results, and `advice` rewords the library's
messages so that they name flags.
"""

from pymc_quantile.cli.commands import main

__all__ = ["main"]
