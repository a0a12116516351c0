"""`python -m pymc_quantile`."""

from pymc_quantile._cli import main

raise SystemExit(main())
