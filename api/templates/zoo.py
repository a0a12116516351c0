"""The model classes, by their names on the command line and in `QuantileRegressor(model=...)`."""

from pymc_quantile.extensions.tails.template import Tail
from pymc_quantile.templates.ald import ALD
from pymc_quantile.templates.joint import JointALD
from pymc_quantile.templates.lid import LID
from pymc_quantile.templates.score import Score

MODELS = {"ald": ALD, "score": Score, "joint": JointALD, "lid": LID, "tail": Tail}
