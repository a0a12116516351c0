"""Rewording the library's messages for the command line, so that they advise flags and not Python.

For example, "pass resolution=1, or use JointALD" becomes "pass --resolution 1, or use --model
joint". Only the text that is shown changes: no decision depends on a message's words.
"""

import re

from pymc_quantile.cli.options import TEMPLATE_KEYWORDS, flag_of
from pymc_quantile.engine.warning import QuantileWarning, changed
from pymc_quantile.templates.zoo import MODELS

# A message may advise any of these keywords, each of which has a flag of the same name.
KEYWORDS_WITH_FLAGS = [
    *TEMPLATE_KEYWORDS,
    *("draws", "sampler"),  # Of fit.
    *("monotone", "latent", "effects", "trust", "scale", "unseen", "calibration"),  # Of predict.
    *("among", "paired"),  # Of population.
    *("along", "exponentiate"),  # Of --plot and --table.
]
MODEL_FLAGS = {template.__name__: f"--model {name}" for name, template in MODELS.items()}

# Advice that no rule can translate. A test checks that the library still uses each phrase.
PHRASES = {
    "survey=": "a survey",
    "Look at plot_return_levels": "Look at the plot from --return-levels",
    "use simulate.": "use --simulate.",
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
TWO_STAGE_FPC = re.compile(r'fpc=\["(.*?)", 1\]')

QUOTED_TEXT = r"(?<![\w=])'[^']*'(?!\w)"
KEYWORD_ADVICE = (
    rf"(?<![\w(])(?P<keyword>{'|'.join(KEYWORDS_WITH_FLAGS)})="
    r"""(?P<value>"\w+"|'\w+'|[-+\w.]*\w)?"""
)
MODEL_ADVICE = rf"(?P<verb>\b(?:[Uu]se|or|give) )(?P<model>{'|'.join(MODEL_FLAGS)})\b"
# Quoted text is the user's own, such as a term. It is matched so that nothing inside it changes.
ADVICE = re.compile(f"{QUOTED_TEXT}|{KEYWORD_ADVICE}|{MODEL_ADVICE}")


def in_flags(message: str) -> str:
    """Reword a message so that its advice can be followed on the command line."""
    for in_python, in_shell in PHRASES.items():
        message = message.replace(in_python, in_shell)
    message = TWO_STAGE_FPC.sub(r"--fpc \1 --fpc 1", message)
    return ADVICE.sub(_reword, message)


def warning_in_flags(warning: QuantileWarning) -> QuantileWarning:
    """Copy a warning, with its text reworded for the command line."""
    return changed(warning, finding=in_flags(warning._finding), advice=in_flags(warning._advice))


def _reword(match: re.Match[str]) -> str:
    if match["model"]:
        return match["verb"] + MODEL_FLAGS[match["model"]]
    if match["keyword"]:
        return _flag_with_value(match["keyword"], match["value"])
    return match[0]


def _flag_with_value(keyword: str, value: str | None) -> str:
    """Spell `keyword=value` as a flag. `value` is Python source, or None if none was advised."""
    if value is None or value == "True":
        return flag_of(keyword)
    if value == "False":
        return flag_of(f"no_{keyword}")
    word = "none" if value == "None" else value.strip("\"'")
    return f"{flag_of(keyword)} {word}"
