"""The command line: its options, its commands, and the files that it reads and writes."""

from pymc_quantile._cli.commands import main

__all__ = ["main"]
