"""`python -m pymc_quantile`."""

from pymc_quantile.cli import main

raise SystemExit(main())
