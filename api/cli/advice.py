"""The library's messages, with their advice in flags instead of Python."""

import re

from pymc_quantile.cli.options import KEYWORDS, flag_of
from pymc_quantile.engine.warning import QuantileWarning, changed
from pymc_quantile.templates.zoo import MODELS

ARGUMENTS = "|".join(
    [
        *KEYWORDS,
        "draws",
        "sampler",
        "monotone",
        "latent",
        "effects",
        "trust",
        "scale",
        "unseen",
        "calibration",
        "among",
        "paired",
    ]
)
MODEL_FLAGS = {template.__name__: f"--model {name}" for name, template in MODELS.items()}
PHRASES = {
    "survey=": "a survey",
    "robust_interval gives": "--robust gives",
    "quantiles=np.arange(1, 20) / 20": "--quantiles $(seq 0.05 0.05 0.95)",
    "convert it with pd.to_numeric or pd.to_datetime": "give them one spelling in the file",
    "define what it names and open it with": "pass",
    "Define the function that it names before you load the fit.": "That needs Python.",
    "Use ALD, or priors.Lasso": "Use ALD",
    ", rescale the data, or pass prior=pmq.priors.Flat()": ", or rescale the data",
    "a Dask frame": "a folder",
    ", or call .compute() on the frame": "",
    "Repartition the frame": "Merge the small files",
}
# A user's text stands in quotes, and is left alone.
ADVICE = re.compile(
    r"""(?<![\w=])'[^']*'(?!\w)"""
    rf"""|(?<![\w(])(?P<keyword>{ARGUMENTS})=(?P<value>"\w+"|'\w+'|[-+\w.]*\w)?"""
    rf"""|(?P<verb>\b(?:[Uu]se|or|give) )(?P<model>{"|".join(MODEL_FLAGS)})\b"""
)


def in_flags(message: str) -> str:
    for python, shell in PHRASES.items():
        message = message.replace(python, shell)
    message = re.sub(r'fpc=\["(.*?)", 1\]', r"--fpc \1 --fpc 1", message)
    return ADVICE.sub(_as_flag, message)


def warning_in_flags(warning: QuantileWarning) -> QuantileWarning:
    return changed(warning, finding=in_flags(warning._finding), advice=in_flags(warning._advice))


def _as_flag(match: re.Match[str]) -> str:
    if match["model"]:
        return match["verb"] + MODEL_FLAGS[match["model"]]
    if not match["keyword"]:
        return match[0]
    flag, value = flag_of(match["keyword"]), match["value"]
    if value in (None, "True"):
        return flag
    if value == "False":
        return flag.replace("--", "--no-")
    return f"{flag} " + ("none" if value == "None" else value.strip("\"'"))
