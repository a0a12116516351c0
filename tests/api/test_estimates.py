"""`Estimates` needs no formula and no rows, and a fit's warnings have grades."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_quantile as pmq
from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.estimates import Estimates
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.terms import NamedTerms
from pymc_quantile.reporting.report import Intervals, ModelDescription, Report, RowCounts


def test_any_named_draws_can_be_summarised_tested_and_tabled():
    draws = np.random.default_rng(0).normal([[0, 5], [0, 9]], 1, (2, 2000, 2, 2))
    posterior = xr.Dataset({"beta": (("chain", "draw", "tau", "term"), draws)})
    layout = Layout(np.array([0.25, 0.75]), ("none", "gap"), np.zeros(2, bool), None)
    diagnostics = Diagnostics(np.full(4, 4000.0), np.ones(4), 4000, np.nan)
    model = ModelDescription("ALD", "y ~ gap", RowCounts(9), {}, None)
    report = Report(model, Intervals("as drawn"), "none", diagnostics, [])
    estimates = Estimates({"posterior": posterior}, NamedTerms(layout), report)

    assert estimates.summary()["estimate"].to_numpy() == pytest.approx([0, 5, 0, 9], abs=0.06)
    assert estimates.test("gap")["p_value"] < 0.001 < estimates.test("none")["p_value"]
    step = estimates.contrast({(0.75, "gap"): 1, (0.25, "gap"): -1})
    assert step[["estimate", "se"]].tolist() == pytest.approx([4, 2**0.5], rel=0.05)
    titles = [axis.get_title(loc="left") + axis.get_title() for axis in estimates.plot("gap").axes]
    assert titles == ["gap"]
    assert "gap" in pmq.table(estimates)
    assert "gap" in repr(estimates)
    with pytest.raises(ValueError, match="no term 'other'"):
        estimates.test("other")


def test_a_fit_keeps_its_warnings_with_their_grades(tmp_path):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["x", "y"])
    with pytest.warns(pmq.QuantileWarning) as issued:
        fit = pmq.ALD("y ~ x", data, 0.98).fit(random_seed=0)
    fit.save(tmp_path / "fit.nc")
    for version in (fit, pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert [*map(str, version.warnings)] == [str(record.message) for record in issued]
        assert version.warnings[0].grade == issued[0].message.grade == "Doubt"
        assert "Warning (Doubt, few-rows): Too few rows" in repr(version)
        assert "Warning (Doubt, few-rows)" in version._repr_html_()
