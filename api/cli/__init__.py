"""The command line: its options, its commands, and the files that it writes.

`readers/` has the files that it reads.
"""

from pymc_quantile.cli.commands import main

__all__ = ["main"]
