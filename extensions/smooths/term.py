"""The formula term `s(x)`: a penalised spline along a line, round a cycle, or over a plane.

The formula parser knows smooths only through `SplineTerm`, whose methods hand the work to the
other files of this folder. A term has one curve, or one for each category of its `by=`. In these
methods, `given` holds the evaluated arguments of one call of `s`, and `arguments` holds those of
every call, keyed by the call's text. `levels` is the number of quantile levels in the fit.
`support` has the rows' counts and groups, which limit the number k of basis functions, and
`raised_k` has any k that was raised above its default.
"""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.compact import CompactDesign
from pymc_quantile.engine.formula.expression import called_name
from pymc_quantile.engine.formula.term_kinds import SmoothKind, Support
from pymc_quantile.engine.formula.transforms import in_our_spelling, suggestion
from pymc_quantile.extensions.smooths.arguments import Arguments, s
from pymc_quantile.extensions.smooths.bands import compact_design
from pymc_quantile.extensions.smooths.cells import Cells, far_outside
from pymc_quantile.extensions.smooths.curves import Curve, encode, learn
from pymc_quantile.extensions.smooths.sketch import SmoothSketch, spanning_rows

# These format strings say what to write here in place of another program's smooth function. {0} and
# {1} stand for the arguments of the user's call.
FOREIGN_FUNCTIONS = {
    **dict.fromkeys(["te", "ti", "t2"], "s({0}, {1})"),
    **dict.fromkeys(["qss", "pb", "lo", "pspline"], "s({0})"),
}
# These format strings say what to write in place of a basis that mgcv names in `s(..., bs=)`.
FOREIGN_BASES = {"re": "(1 | {0})", "fs": "s({0}, by={1})", "cc": "s({0}, period=...)"}


class SplineTerm(SmoothKind):
    """The term `s(x)` or `s(x, z)`, with the options `k`, `by`, `period` and `shape`."""

    name = "s"
    interaction_advice = "For an interaction, write s(x, by=g) or s(x, z)."

    def advice(self, call: ast.Call) -> str | None:
        """What to write instead, if a call is another program's spelling of a smooth."""
        bases = [getattr(word.value, "value", "") for word in call.keywords if word.arg == "bs"]
        if not (bases and isinstance(call.func, ast.Name) and called_name(call) == self.name):
            return suggestion(call, FOREIGN_FUNCTIONS)
        spelling = FOREIGN_BASES.get(str(bases[0]))
        if spelling:
            return f"s() takes no bs=. Write {in_our_spelling(call, spelling)}."
        return f"s() takes no bs=. Write s({', '.join(map(ast.unparse, call.args))})."

    def evaluate(self, /, *inputs: Any, **options: Any) -> Arguments:
        """Check and collect the arguments of one call of `s`."""
        return s(*inputs, **options)

    def learn(
        self, arguments: Mapping[str, Arguments], X: Array, support: Support, levels: int
    ) -> Sequence[Curve]:
        """Build the curves from the fitted rows, whose other columns are `X`."""
        return learn(arguments, X, support, levels)

    def encode(
        self, curves: Sequence[Curve], arguments: Mapping[str, Arguments], X: Array
    ) -> Array:
        """The design matrix: the columns `X`, followed by those of each curve."""
        return encode(curves, arguments, X)

    def encode_compactly(
        self, curves: Sequence[Curve], arguments: Mapping[str, Arguments], X: Array
    ) -> CompactDesign:
        """The same matrix, stored by the few basis functions that are not zero in each row."""
        return compact_design(curves, arguments, np.asarray(X))

    def seen(self, curves: Sequence[Curve], arguments: Mapping[str, Arguments]) -> Array:
        """A mask (n,) of the new rows whose category in every `by=` has a fitted curve."""
        masks = []
        for text, given in arguments.items():
            if given.labels is None:
                masks.append(np.ones(len(given.points), bool))
            else:
                fitted_labels = [curve.label for curve in curves if curve.smooth == text]
                masks.append(given.labels.isin(fitted_labels).to_numpy())
        return np.all(masks, axis=0)

    def far_outside(
        self, curves: Sequence[Curve], arguments: Mapping[str, Arguments]
    ) -> dict[str, Array]:
        """Masks (n,) of the new rows that lie far beyond a curve's fitted range, by its name."""
        return far_outside(curves, arguments)

    def cells(self, curve: Curve, given: Arguments, counts: Array) -> Any:
        """Sparse indicators (n, cells) of the bins in which a curve's residuals are checked."""
        return Cells.of(curve, given, counts).columns(given)

    def sketch(self, given: Arguments, counts: Array, levels: int) -> SmoothSketch:
        """A summary of a smooth's covariates in one Dask partition, to be merged with the rest."""
        return SmoothSketch.of(given, counts, levels)

    def witnesses(self, given: Arguments, raised_k: Mapping[str, int], levels: int) -> Array:
        """The positions of a few rows of a Dask partition that span a smooth's covariates."""
        return spanning_rows(given, raised_k, levels)
