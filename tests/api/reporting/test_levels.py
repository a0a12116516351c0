"""Quantile levels that differ only in their seventh digit keep distinct labels."""

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.cli import main
from pymc_quantile.engine.levels import level_labels
from tables import fitted

LABELS = ["0.9999991", "0.9999994", "0.9999999"]
LEVELS = list(map(float, LABELS))
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 2)), columns=["x", "y"])


@pytest.mark.parametrize(
    ("levels", "labels"),
    [
        ([0.1, 1 / 3, 0.5], ["0.1", "0.333333", "0.5"]),
        ([0.5, 0.5000001, 0.5], ["0.5", "0.5000001", "0.5"]),
        ([1 - 1 / 36_525], ["0.999973"]),
        ([1 - 1e-12], ["0.999999999999"]),
        ([1e-7, 2e-7], ["1e-07", "2e-07"]),
    ],
)
def test_a_label_has_only_the_digits_that_it_needs(levels, labels):
    assert level_labels(levels) == labels


def test_every_text_of_a_fit_tells_its_levels_apart():
    fit = fitted(pmq.Tail, "y ~ x", DATA, LEVELS)
    texts = [
        repr(pmq.Tail("y ~ x", DATA, LEVELS)),
        repr(fit),
        fit._repr_html_(),
        *(pmq.table(fit, format) for format in ("text", "markdown", "latex", "html")),
        " ".join(fit.__maketables_coef_table__.index),
        " ".join(az.summary(fit.to_arviz()).index),
        " ".join(text.get_text() for text in fit.plot_curves("x").axes[0].texts),
    ]
    for text in texts:
        assert all(label in text for label in LABELS), text
    assert [tick.get_text() for tick in fit.plot("x").axes[0].get_xticklabels()] == LABELS[::2]


def test_the_command_line_tells_the_levels_apart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    flags = [
        "--model",
        "tail",
        "--seed",
        "1",
        "--summary",
        "out.json",
        "--bootstrap",
        "20",
        "--quantiles",
    ]
    assert main(["fit", "data.csv", "y ~ 1", *flags, *LABELS]) == 0
    printed = capsys.readouterr().out
    for label in LABELS:
        assert printed.count(label) == 2  # It is in the fit's table, and in the bootstrap's.
        assert label in (tmp_path / "out.json").read_text()
