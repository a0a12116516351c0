"""Sizes beyond which a fit is refused, before anything large is allocated."""

MAX_COLUMNS = 10_000  # Of a design before screening.
MAX_CATEGORIES = 1_000
MAX_EFFECT_TERMS = 12  # For each group of one factor.
MAX_FACTORS = 10  # Of group effects.
MAX_DEGREE = 100  # Of a spline or a polynomial.
MAX_BASIS = 300  # The k of a smooth.
MAX_COEFFICIENTS = 2_500  # Levels times terms: their covariance is a dense matrix.
MAX_ARMS = 50  # Values of a treatment.
MAX_POPULATION_QUANTILES = 1_000  # Levels times terms of one answer about a population.
MAX_REPLICATES = 2_000  # Of a survey.
MAX_FOLDS = 200
MAX_REPLICATIONS = 10_000  # Of the bootstrap.
MAX_CELLS = 1_000_000_000  # Of a design: 8 GB.
MAX_KEPT = 200_000_000  # Cells of the rows that a Dask fit brings to the client: 1.6 GB.
MAX_UNPACKED = 2_000_000_000  # Bytes of a compressed file.
MAX_DRAWN = 300_000_000  # Draws times coefficients, or times rows: 2.4 GB.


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
        raise ValueError(
            f"Levels times terms is at least {levels:,} x {terms:,}, and the limit is "
            f"{MAX_COEFFICIENTS:,}. Use fewer terms{' or levels' * (levels > 1)}."
        )


def require_few_quantiles(levels: int, terms: int) -> None:
    """Raise if an answer about a population has too many numbers to draw them jointly."""
    if levels * terms > MAX_POPULATION_QUANTILES:
        most = MAX_POPULATION_QUANTILES // terms
        raise ValueError(
            f"This answer would have {levels * terms:,} numbers or more, and the limit is "
            f"{MAX_POPULATION_QUANTILES:,}. Ask for {most:,} levels or fewer."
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
    """Raise if this many draws of so many things are past the limit."""
    if draws * count > MAX_DRAWN:
        raise ValueError(
            f"{draws:,} draws of {count:,} {things} are past the limit of {MAX_DRAWN:,} values. "
            f"Use fewer draws{remedy}."
        )
