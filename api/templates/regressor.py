"""`QuantileRegressor`: any of the library's models, such as `ALD`, as a scikit-learn estimator."""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import d2_pinball_score
    from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'QuantileRegressor needs scikit-learn 1.6 or later: pip install "pymc-quantile[sklearn]".'
    ) from error

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.caller import called_from
from pymc_quantile.engine.data.validation import as_weights
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.loss import rounding_error
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import alternatives
from pymc_quantile.fit import Fit
from pymc_quantile.prediction.checks import exact_fit
from pymc_quantile.storage.pickling import packed
from pymc_quantile.templates.home import Home
from pymc_quantile.templates.zoo import MODELS


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """Bayesian quantile regression as a scikit-learn estimator.

    A frame may hold categories and dates. Collinear terms are dropped, so a full set of dummies
    does no harm.

    Parameters
    ----------
    quantile : float or list of floats
        With a list, `predict` has a column for each, in its order.
    formula : str
        The terms, as they would follow the `~` of a formula. The default is every column. Those of
        an array are named x0, x1 and so on. Your own functions and constants are those that can be
        seen where the estimator is made.
    model : "ald", "score", "joint", "lid" or "tail"
    prior : one of `pmq.priors`, a dict of PyMC distributions by term, or a function, optional
    draws : int
        In each of four chains.
    unseen : "raise" or "nan"
        What a row gives if it has a category that the fit never saw.
    random_state : int or RandomState, optional

    Attributes
    ----------
    fit_ : Fit
        The underlying fit, with its intervals, tests and plots. It is None if a plane passes
        through every row.
    coef_, intercept_ : array and float
        The coefficients of `fit_.summary()`, with zero for a term that was dropped, and NaN for
        one that the data cannot settle, as a warning then explains. With a list of levels, `coef_`
        has a row for each level, and `intercept_` an entry for each.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> X, y = data[["income"]], data["foodexp"]
    >>> estimator = pmq.QuantileRegressor([0.05, 0.95]).fit(X, y)
    >>> print(estimator.fit_)
    """

    _from_array: bool  # Whether the fitted X was an array, and so had no column names.
    _home = Home({})  # The user's variables, which the formula may name.

    def __init__(
        self,
        quantile: Any = 0.5,
        *,
        formula: str = ".",
        model: str = "ald",
        prior: Any = None,
        draws: int = 1000,
        unseen: str = "raise",
        random_state: Any = None,
    ) -> None:
        self.quantile = quantile
        self.formula = formula
        self.model = model
        self.prior = prior
        self.draws = draws
        self.unseen = unseen
        self.random_state = random_state
        self._home = Home.here()

    def __sklearn_clone__(self) -> QuantileRegressor:
        clone = super().__sklearn_clone__()
        clone._home = self._home
        return clone

    def __getstate__(self) -> dict[str, Any]:
        # A prior may be a lambda, which plain pickle refuses.
        packed_parts = {"_home": self._home.packed(self.formula), "prior": packed(self.prior)}
        return super().__getstate__() | packed_parts

    def __setstate__(self, state: dict[str, Any]) -> None:
        home = {"_home": Home.unpacked(state["_home"])} if "_home" in state else {}
        prior = state["prior"]
        prior = pickle.loads(prior) if isinstance(prior, bytes) else prior
        super().__setstate__(state | home | {"prior": prior})

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> QuantileRegressor:
        """Fit the quantiles of `y`. Only the ratios of any sampling weights matter.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> X, y = data[["income"]], data["foodexp"]
        >>> pmq.QuantileRegressor(0.75).fit(X, y).coef_
        """
        tau = as_levels(self.quantile)
        frame = self._frame(X, reset=True)
        self._require_valid_options()
        if y is None:
            raise ValueError("QuantileRegressor requires y to be passed, but the target y is None.")
        table.require_same_order({"X": X, "y": y, "sample_weight": sample_weight})
        y = _response(frame, y)
        options = {"prior": self.prior, "collinear": "drop"}
        weights = np.ones(len(y))
        if sample_weight is not None:
            weights = self._checked_weights(sample_weight, len(y))
            options["weights"] = weights

        self._name = _response_name(frame)
        self.fit_: Fit | None = None
        plane = self._exact_plane(frame[weights > 0], y[weights > 0])
        if plane is not None:
            warn(exact_fit())
            beta = pd.DataFrame([plane] * len(tau), columns=["Intercept", *frame.columns])
        else:
            self.fit_ = self._fit_template(frame.assign(**{self._name: y}), tau, options)
            terms = list(self.fit_._design.formula.linear_terms)
            estimates = self.fit_.summary()["estimate"].unstack()
            beta = estimates.reindex(tau, columns=terms, fill_value=0.0)

        intercept = beta.pop("Intercept").to_numpy() if "Intercept" in beta else 0 * tau
        self._tau = tau
        # Indexing by this drops the axis of levels, if `quantile` was a single number.
        self._levels = slice(None) if np.ndim(self.quantile) else 0
        self.coef_ = beta.to_numpy()[self._levels]
        self.intercept_ = intercept[self._levels]
        return self

    def predict(self, X: Any) -> Array:
        """Each row's quantile, of shape (rows,) or (rows, levels). Levels that cross are sorted.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> X, y = data[["income"]], data["foodexp"]
        >>> pmq.QuantileRegressor([0.25, 0.75]).fit(X, y).predict(X[:3]).shape
        (3, 2)
        """
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        if self.fit_ is None:
            return frame.to_numpy() @ self.coef_.T + self.intercept_
        estimates = self.fit_.predict(frame, unseen=self.unseen)["estimate"].to_numpy()
        # The fit has its levels sorted, and their ranks put them back in the user's order.
        ranks = np.argsort(np.argsort(self._tau))
        return estimates.reshape(len(frame), -1)[:, ranks][:, self._levels]

    def predict_interval(self, X: Any, coverage: float = 0.9, *, calibration: Any = None) -> Array:
        """An interval for a new response in each row. Shape (rows, 2).

        `calibration` is a pair `(X, y)` of rows that were not fitted. See `Fit.predict_interval`.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> X, y = data[["income"]], data["foodexp"]
        >>> lower, upper = pmq.QuantileRegressor([0.05, 0.95]).fit(X, y).predict_interval(X).T
        """
        check_is_fitted(self)
        if self.fit_ is None:
            raise ValueError("A plane passes through every fitted row, so there is no interval.")
        if calibration is not None:
            if not isinstance(calibration, tuple | list) or len(calibration) != 2:
                raise TypeError("calibration must be a pair (X, y) of held-out rows.")
            table.require_same_order(dict(zip(("X", "y"), calibration, strict=True)))
            held_out = self._frame(calibration[0], reset=False)
            calibration = held_out.assign(**{self._name: _response(held_out, calibration[1])})
        frame = self._frame(X, reset=False)
        intervals = self.fit_.predict_interval(
            frame, coverage, unseen=self.unseen, calibration=calibration
        )
        return intervals.to_numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of pinball loss saved against a constant quantile, averaged over the levels.

        R squared would reward a fit to the mean, so a search would choose badly by it. Rows with
        no prediction are left out, and a level with none makes the score NaN.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> X, y = data[["income"]], data["foodexp"]
        >>> pmq.QuantileRegressor().fit(X[:150], y[:150]).score(X[150:], y[150:])
        """
        table.require_same_order({"X": X, "y": y, "sample_weight": sample_weight})
        predicted = self.predict(X).reshape(-1, len(self._tau))
        weights = np.ones(len(predicted)) if sample_weight is None else np.asarray(sample_weight)
        check_consistent_length(predicted, y, weights)
        scores = []
        for quantile, level in zip(predicted.T, self._tau, strict=True):
            is_predicted = ~np.isnan(quantile)
            if not is_predicted.any():
                return np.nan
            score = d2_pinball_score(
                np.asarray(y)[is_predicted],
                quantile[is_predicted],
                sample_weight=weights[is_predicted],
                alpha=level,
            )
            scores.append(score)
        return float(np.mean(scores))

    def _require_valid_options(self) -> None:
        """Check `model` and `formula`, which scikit-learn's rules leave unchecked until `fit`."""
        if not isinstance(self.model, str) or self.model not in MODELS:
            choices = alternatives([f'"{name}"' for name in MODELS])
            raise ValueError(f"model must be {choices}, not {self.model!r}.")
        if not isinstance(self.formula, str) or "~" in self.formula.split("(")[0]:
            raise ValueError('formula has the terms alone, as in "s(age) + region".')

    def _checked_weights(self, sample_weight: Any, row_count: int) -> Array:
        if self.model in ("joint", "lid"):
            raise ValueError(f'model="{self.model}" takes no sample_weight.')
        weights = as_weights(np.asarray(sample_weight), "sample_weight", row_count)
        if not weights.any():
            raise ValueError("sample_weight is zero in every row.")
        return weights

    def _fit_template(self, data: pd.DataFrame, tau: Array, options: dict[str, Any]) -> Fit:
        """Fit the class that `model` names, to a table that has the response as a column."""
        formula = f"{self._name} ~ {self.formula}"
        with called_from(self._home.namespace()):
            template = MODELS[self.model](formula, data, tau, missing="raise", **options)
        seed = check_random_state(self.random_state).randint(2**31)
        return template.fit(self.draws, random_seed=seed, progressbar=False)

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """Validate X, and return it as a frame with the fitted column names.

        As in scikit-learn, `reset` is true during `fit`, when those names are recorded.
        """
        if hasattr(X, "columns") and (reset or not self._from_array):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = table.as_frame(X)
            gaps = [name for name, values in frame.items() if values.isna().any()]
            if gaps:
                raise ValueError(f"X has missing values (NaN), as in {gaps[0]!r}. Impute them.")
        else:
            frame = pd.DataFrame(validate_data(self, X, reset=reset, dtype=float)).add_prefix("x")
        if reset:
            self._columns = frame.columns
            self._from_array = not hasattr(X, "columns")
        return frame.set_axis(self._columns, axis=1)

    def _exact_plane(self, frame: pd.DataFrame, y: Array) -> Array | None:
        """The coefficients of a plane through every row, or None if there is no such plane.

        `ALD` and the other models refuse such data, but an estimator is expected to fit it. Of
        several planes, the one with the least norm is taken. Only the default formula, with no
        prior, is tried.
        """
        numeric = all(pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes)
        if self.formula != "." or self.prior is not None or not numeric:
            return None
        X = check_array(np.column_stack([np.ones(len(y)), frame.to_numpy(float)]))
        plane = np.linalg.lstsq(X, y)[0]
        return plane if np.abs(y - X @ plane).max() <= 100 * rounding_error(y) else None


def _response_name(frame: pd.DataFrame) -> str:
    """A name for the response that no column has: "y", followed by underscores if need be."""
    underscores = max(len(name) if name.rstrip("_") == "y" else 0 for name in frame)
    return "y" + "_" * underscores


def _response(frame: pd.DataFrame, y: Any) -> Array:
    """Validate y as scikit-learn does, into a vector with one float for each row."""
    y = column_or_1d(check_array(y, ensure_2d=False, dtype=float, input_name="y"), warn=True)
    check_consistent_length(frame, y)
    return np.asarray(y)
