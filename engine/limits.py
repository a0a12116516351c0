"""Sizes beyond which a fit is refused, before anything large is allocated.

A "design" is a design matrix, whose columns are the terms, and "levels" are quantile levels. A
"population" answer gives quantiles of the response over a whole table, and not given covariates.
"""

MAX_COLUMNS = 10_000  # A design may have this many columns, even if a lasso then drops most.
MAX_CATEGORIES = 1_000  # A categorical covariate may have this many distinct values.
MAX_EFFECT_TERMS = 12  # This bounds the terms that vary by group, as in `(1 + x | g)`.
MAX_FACTORS = 10  # A formula may have this many grouping factors.
MAX_DEGREE = 100  # This bounds the degree of a spline or a polynomial.
MAX_BASIS = 300  # This bounds k, the number of basis functions of a smooth.
MAX_COEFFICIENTS = 2_500  # This bounds levels times terms, whose covariance is a dense matrix.
MAX_ARMS = 50  # A treatment may have this many distinct values.
MAX_POPULATION_QUANTILES = 1_000  # This bounds levels times terms in one answer on a population.
MAX_REPLICATES = 2_000  # A survey may have this many sets of replicate weights.
MAX_FOLDS = 200  # Cross-validation may have this many folds.
MAX_REPLICATIONS = 10_000  # The bootstrap may refit this many times.
MAX_CELLS = 1_000_000_000  # A design with this many entries takes 8 GB.
MAX_CELLS_FROM_DASK = (
    200_000_000  # A Dask fit may bring this many entries of the design, 1.6 GB, into memory.
)
MAX_UNPACKED_BYTES = 2_000_000_000  # A compressed file may unpack to this many bytes.
MAX_DRAWN = 300_000_000  # This bounds draws times coefficients, or times rows, at 2.4 GB.


def require_room(rows: int, terms: int, levels: int = 0) -> None:
    """Raise if a design of this size is past the limits, or would be if fitted at `levels`."""
    if terms > MAX_COLUMNS or rows * terms > MAX_CELLS:
        raise ValueError(
            f"The design would have {rows:,} rows and about {terms:,} terms. The limits are "
            f"{MAX_COLUMNS:,} terms and {MAX_CELLS:,} cells. Use fewer terms or coarser categories."
        )
    require_few_coefficients(levels, terms)


def require_few_coefficients(levels: int, terms: int) -> None:
    """Raise if there are too many coefficients to hold their joint covariance."""
    if levels * terms > MAX_COEFFICIENTS:
        too_many = "terms or levels" if levels > 1 else "terms"
        raise ValueError(
            f"Levels times terms is at least {levels:,} x {terms:,}, and the limit is "
            f"{MAX_COEFFICIENTS:,}. Use fewer {too_many}."
        )


def require_few_quantiles(levels: int, terms: int) -> None:
    """Raise if an answer about a population has too many numbers to draw them jointly."""
    if levels * terms > MAX_POPULATION_QUANTILES:
        max_levels = MAX_POPULATION_QUANTILES // terms
        raise ValueError(
            f"This answer would have {levels * terms:,} numbers or more, and the limit is "
            f"{MAX_POPULATION_QUANTILES:,}. Ask for {max_levels:,} levels or fewer."
        )


def require_fitting_draws(draws: int, coefficients: int) -> None:
    """Raise unless this many draws in all can estimate a covariance, and can be stored."""
    if draws <= 2 * coefficients:
        raise ValueError(
            f"{draws} draws in all are too few for the covariance of {coefficients} coefficients. "
            f"Raise draws= until draws times chains exceeds {2 * coefficients}."
        )
    require_storable(draws, coefficients, "coefficients")


def require_storable(draws: int, count: int, things: str, remedy: str = "") -> None:
    """Raise if `draws` draws of `count` values are too many to store. `things` names the values."""
    if draws * count > MAX_DRAWN:
        raise ValueError(
            f"{draws:,} draws of {count:,} {things} are past the limit of {MAX_DRAWN:,} values. "
            f"Use fewer draws{remedy}."
        )
