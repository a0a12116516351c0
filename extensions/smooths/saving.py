"""How a saved fit stores the curves of its smooth terms, so that it can predict new rows.

A smooth is a spline term such as `s(age)`. The keys of `FAMILIES`, and the field names of `Curve`
and of each family of basis functions, are part of the file format. Renaming one would make older
files unreadable.
"""

from typing import Any

from pymc_quantile.extensions.smooths.bases import Cycle, Line, Surface
from pymc_quantile.extensions.smooths.curves import Curve
from pymc_quantile.storage.codec import tagged, untagged

FAMILIES = {"line": Line, "cycle": Cycle, "surface": Surface}


def saved_curve(curve: Curve) -> dict[str, Any]:
    """Describe a curve by plain values and arrays, which a file can hold."""
    return curve._asdict() | {"family": tagged(curve.family, FAMILIES)}


def restored_curve(saved: dict[str, Any]) -> Curve:
    """Rebuild a curve from the description that `saved_curve` made."""
    family = untagged(FAMILIES, *saved["family"])
    return Curve(**saved | {"family": family})
