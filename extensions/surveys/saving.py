"""The part of a saved fit that holds a survey's sampling design.

The field names of `SurveyDesign` become keys in the file, so renaming one changes the format.
"""

from dataclasses import asdict
from typing import Any

from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.extensions.surveys.sampling import SurveyDesign


def saved_survey(sampling: SamplingDesign) -> dict[str, Any] | None:
    """A survey's design as plain values, or None if the rows came from no survey."""
    return asdict(sampling) if isinstance(sampling, SurveyDesign) else None


def restored_survey(saved: dict[str, Any]) -> SurveyDesign:
    """A survey's design, rebuilt from the plain values in a saved fit."""
    return SurveyDesign(**saved)
