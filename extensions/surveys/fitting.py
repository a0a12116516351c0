"""How a template's `survey=` enters the steps of a fit."""

from collections.abc import Mapping
from typing import Any

from pymc_quantile.extensions.surveys.resampling import Reweighted
from pymc_quantile.extensions.surveys.survey import Survey, require_alone
from pymc_quantile.fitting.table import DeclaredSurvey


def declared_survey(survey: Survey, arguments: Mapping[str, Any]) -> DeclaredSurvey:
    """Check a survey against a template's other `arguments` for each row, and describe it."""
    require_alone(survey, arguments)
    design = survey._design
    scales = sorted(set(design.scale))
    return DeclaredSurvey(design.sources, design.read, Reweighted.of, survey._description, scales)
