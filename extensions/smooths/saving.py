"""The part of a saved fit that holds the bases of its smooths. The keys are the file format."""

from typing import Any

from pymc_quantile.extensions.smooths.bases import Cycle, Line, Surface
from pymc_quantile.extensions.smooths.curves import Curve
from pymc_quantile.storage.codec import tagged, untagged

FAMILIES = {"line": Line, "cycle": Cycle, "surface": Surface}


def saved_curve(curve: Curve) -> dict[str, Any]:
    """A curve as plain values and arrays."""
    return curve._asdict() | {"family": tagged(curve.family, FAMILIES)}


def restored_curve(saved: dict[str, Any]) -> Curve:
    """The curve that `saved_curve` described."""
    return Curve(**saved | {"family": untagged(FAMILIES, *saved["family"])})
