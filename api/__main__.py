"""Runs the command line for `python -m pymc_quantile`."""

from pymc_quantile.cli.commands import main

raise SystemExit(main())
