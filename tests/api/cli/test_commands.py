"""The commands write what was asked for, and report errors and advice in terms of flags."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main
from tables import assert_same_fit, fitted, grouped_table, table

DATA = table().round(4).assign(c=np.arange(600) // 5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    return tmp_path


def run(arguments):
    """Run a command in this process, and return its exit status."""
    try:
        return main(arguments.split())
    except SystemExit as stop:
        return stop.code


def test_a_saved_fit_simulates_and_predicts_between_its_levels():
    assert run("fit data.csv y~x --quantiles 0.1 0.5 0.9 --save fit.nc") == 0
    assert run("predict fit.nc data.csv --simulate 3 --seed 1 --output drawn.csv") == 0
    assert run("predict fit.nc data.csv --quantiles 0.3 --output between.csv") == 0
    fit = pmq.load("fit.nc")
    drawn = pd.read_csv("drawn.csv").pivot(index="draw", columns="row", values="response")
    np.testing.assert_allclose(drawn, fit.simulate(DATA, 3, random_seed=1))
    np.testing.assert_allclose(pd.read_csv("between.csv")["se"], fit.predict(quantiles=0.3)["se"])


def test_a_tail_is_fitted_drawn_and_backtested(folder):
    fitting = "fit data.csv y~x --model tail --quantiles 0.995 --threshold 0.9 --cluster c --seed 1"
    assert run(f"{fitting} --save fit.nc --return-levels levels.png") == 0
    assert run("predict fit.nc data.csv --shortfall --quantiles 0.95 --output mean.csv") == 0
    assert run("predict fit.nc data.csv --backtest --output tests.csv") == 0
    fit = pmq.load("fit.nc")
    np.testing.assert_allclose(pd.read_csv("mean.csv")["upper"], fit.shortfall(DATA, 0.95)["upper"])
    np.testing.assert_allclose(
        pd.read_csv("tests.csv", index_col=0), fit.evaluate(DATA, tests=True)
    )
    assert (folder / "levels.png").stat().st_size > 10_000


def test_the_demo_runs_as_a_module():
    command = [sys.executable, "-m", "pymc_quantile", "demo"]
    assert "235 used" in subprocess.check_output(command, text=True)


@pytest.mark.parametrize(
    ("flags", "template", "options"),
    [
        ("--cluster c --lower -20", pmq.ALD, {"cluster": "c", "lower": -20}),
        ("--model score --no-noncrossing", pmq.Score, {"noncrossing": False}),
        ("--model joint --common-slopes", pmq.JointALD, {"common_slopes": True}),
        ("--model lid --knots 2", pmq.LID, {"knots": 2}),
    ],
)
def test_fit_and_predict_give_what_the_library_does(flags, template, options, capsys, folder):
    fit = fitted(template, "y~x+g", DATA, [0.75, 0.8], **options)
    results = "--summary s.csv --plot p.png --save f.nc"
    assert run(f"fit data.csv y~x+g --quantiles 0.75 0.8 --seed 1 {flags} {results}") == 0
    assert capsys.readouterr() == (f"{fit}\n", "")
    pd.testing.assert_frame_equal(pd.read_csv("s.csv", index_col=[0, 1]), fit.summary())
    assert (folder / "p.png").read_bytes().startswith(b"\x89PNG")
    assert run("predict f.nc data.csv --prob 0.9 --no-monotone") == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=[0, 1])
    pd.testing.assert_frame_equal(printed, fit.predict(DATA, 0.9, monotone=False))


def test_json_holds_warnings_and_nulls(folder):
    assert run("fit data.csv y~x --quantiles 0.999 --summary s.json --save f.nc") == 0
    summary = json.loads((folder / "s.json").read_text())
    assert "Too few rows" in summary["warnings"][0]
    assert [row["term"] for row in summary["coefficients"]] == ["Intercept", "x"]
    (folder / "new.csv").write_text("id,x\n1,0.5\n2,NA\n")
    assert run("predict f.nc new.csv --output p.json") == 0
    assert [row["se"] is None for row in json.loads((folder / "p.json").read_text())] == [0, 1]


def test_a_name_cannot_become_a_spreadsheet_formula():
    DATA.rename(columns={"x": "=1+1"}).to_csv("odd.csv", index=False)
    assert run("fit odd.csv y~`=1+1` --summary s.csv") == 0
    assert pd.read_csv("s.csv")["term"].tolist() == ["Intercept", "'=1+1"]


def test_a_folder_of_parquet_files_gives_the_fit_in_memory(folder, capsys):
    (folder / "parts").mkdir()
    for k in range(3):
        DATA[200 * k : 200 * k + 200].reset_index(drop=True).to_parquet(f"parts/{k}.parquet")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        assert run(f"fit parts y~x+g --save f.nc --scheduler {cluster.scheduler_address}") == 0
    assert "Pass 4: keeping the near rows" in capsys.readouterr().err
    fit = pmq.load("f.nc")
    assert_same_fit(fit.summary(), fitted(pmq.ALD, "y ~ x + g", DATA).summary())
    assert run("predict f.nc parts --output p.csv") == 0
    pd.testing.assert_frame_equal(pd.read_csv("p.csv", index_col=[0, 1]), fit.predict(DATA))


def test_a_folders_partition_columns_and_labels_mean_what_a_files_do():
    days = pd.Timestamp(2020, 1, 1) + pd.to_timedelta(DATA["c"], "D")
    data = DATA.assign(year=2000 + DATA["c"] % 3, day=days.dt.date)
    loose = data.assign(g=data["g"].mask(data.index % 2 == 0, data["g"] + "\N{NO-BREAK SPACE}"))
    loose.to_parquet("parts", partition_cols=["year"])
    assert run("fit parts y~X+g+year+day --summary s.csv") == 0
    expected = fitted(pmq.ALD, "y ~ x + g + year + day", data).summary()
    assert_same_fit(expected, pd.read_csv("s.csv"))


def test_accents_survive_standard_input_in_an_ascii_locale():
    content = DATA.rename(columns={"g": "é"}).replace("b", "ß").to_csv(index=False).encode()
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [sys.executable, "-m", "pymc_quantile", "fit", "-", "y ~ é"]
    assert (
        "é[T.ß]"
        in subprocess.check_output(command, input=content, env=os.environ | locale).decode()
    )


@pytest.mark.parametrize("typed", ["New york", "New  York"])
def test_two_spellings_of_a_label_are_both_named(typed, capsys):
    DATA.replace({"a": "New York", "b": typed}).to_csv("typed.csv", index=False)
    assert run("fit typed.csv y~g") == 1
    message = capsys.readouterr().err
    assert repr(typed) in message
    assert "'New York'" in message


def test_a_printed_warning_advises_flags(capsys):
    DATA.assign(y=DATA["y"].round().clip(0)).to_csv("counts.csv", index=False)
    assert run("fit counts.csv y~g --quantiles 0.01") == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert all(advice in printed for advice in ("--resolution 1 to jitter", "or --model joint"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit absent.csv y~x", "No such file"),
        ("fit data.csv y~xx", "no column 'xx'"),
        ("fit data.csv y~+*", "Cannot use the formula"),
        ("fit data.csv y~x --quantiles half", "invalid float"),
        ("fit data.csv y~x --model lid --cluster c", "--cluster does not apply"),
        ("fit data.csv y~x --model joint", "needs --quantiles"),
        ("fit data.csv y~x --sheet one", "--sheet does not apply"),
        ("fit data.csv y~x --prob 95", "between 0 and 1"),
        ("fit data.csv y~x --summary data.csv", "would overwrite"),
        ("fit data.csv y~x --summary s.txt", "must end in"),
        ("fit data.csv y~x --save nowhere/f.nc", "folder does not exist"),
        ("predict data.csv data.csv", "not a saved fit"),
    ],
)
def test_an_error_is_one_line(arguments, cause, capsys):
    assert run(arguments) in (1, 2)
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "Compiling" not in line)
    assert cause in line
    pd.testing.assert_frame_equal(pd.read_csv("data.csv"), DATA)


@pytest.mark.parametrize("spelling", ["{}", "=school {:02}"])
def test_group_effects_are_written_and_used_in_predictions(spelling, capsys):
    data = grouped_table().round(4).assign(g=lambda d: d["g"].map(spelling.format))
    data.to_csv("groups.csv", index=False)
    data[["x"]].to_csv("typical.csv", index=False)
    fit = fitted(pmq.ALD, "y~x+(x|g)|h", data)
    assert (
        run("fit groups.csv y~x+(x|g)|h --seed 1 --effects e.csv --spreads s.csv --save f.nc") == 0
    )
    assert capsys.readouterr().out.strip() == repr(fit)
    written = pd.read_csv("e.csv")
    np.testing.assert_allclose(written["estimate"], fit.effects()["estimate"])
    np.testing.assert_allclose(pd.read_csv("s.csv")["lower"], fit.effects(kind="spread")["lower"])
    assert not written["group"].str.startswith("=").any()
    for command, options in [("groups.csv", {}), ("typical.csv --no-effects", {"effects": False})]:
        assert run(f"predict f.nc {command} --output p.csv") == 0
        np.testing.assert_allclose(pd.read_csv("p.csv")["se"], fit.predict(data, **options)["se"])
    assert run("predict f.nc typical.csv") == 1
    assert "--no-effects" in capsys.readouterr().err
    assert run("fit groups.csv y~x --effects e.csv") == 1


def test_the_bootstrap_is_printed_and_written(capsys):
    assert run("fit data.csv y~x --seed 1 --prob 0.8 --bootstrap 9 --bootstrap-output b.csv") == 0
    assert "From 9 refits to resampled rows, with 80% intervals" in capsys.readouterr().out
    expected = pmq.ALD("y~x", DATA).bootstrap(9, prob=0.8, random_seed=1)
    np.testing.assert_allclose(pd.read_csv("b.csv", index_col=[0, 1]), expected)
    assert run("fit data.csv y~x --bootstrap-output b.csv") == 1


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("dated.csv y~x --cluster c k", "120 by 25 clusters"),
        ("--cluster c --cluster k dated.csv y~x", "120 by 25 clusters"),
        ("--cluster c dated.csv y~x", "  120 clusters"),
        ("dated.csv y~lag(x) --time day", "599 periods"),
    ],
)
def test_clusters_and_times_reach_the_fit_and_its_predictions(arguments, shown, capsys):
    dated = DATA.assign(k=np.arange(600) % 25, day=pd.date_range("2020-01-01", periods=600))
    dated[::-1].to_csv("dated.csv", index=False)
    assert run(f"fit {arguments} --save f.nc") == 0
    assert shown in capsys.readouterr().out
    assert run("predict f.nc dated.csv --output p.csv") == 0
    np.testing.assert_allclose(
        pd.read_csv("p.csv")["se"], pmq.load("f.nc").predict(dated)["se"][::-1]
    )


def test_smooths_are_plotted_summarised_and_predicted(capsys, folder):
    formula = "y~g+s(x,by=g,k=5)+s(z)"
    fit = fitted(pmq.ALD, formula, DATA)
    assert run(f"fit data.csv {formula} --seed 1 --smooths s.png --summary s.json --save f.nc") == 0
    assert capsys.readouterr() == (f"{fit}\n", "")
    assert (folder / "s.png").read_bytes().startswith(b"\x89PNG")
    assert len(json.loads((folder / "s.json").read_text())["smooths"]) == 4
    assert run("predict f.nc data.csv") == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=[0, 1])
    pd.testing.assert_frame_equal(printed, fit.predict(DATA))
    assert run("fit data.csv y~x --smooths t.png") == 1
    assert "needs a smooth" in capsys.readouterr().err


def test_results_on_the_responses_scale_match_the_librarys(capsys, folder):
    formula = "np.log(y+20)~x+g+I(2*x)"
    levels = [0.1, 0.5, 0.9]
    fit = fitted(pmq.ALD, formula, DATA, levels, collinear="drop")
    model = f"{formula} --quantiles 0.1 0.5 0.9 --seed 1 --collinear drop --save f.nc"
    results = "--table t.tex --margins m.csv --scale response --summary s.csv --test g"
    assert run(f"fit data.csv {model} {results} --simultaneous --p-values") == 0
    assert f"p-value {fit.test('g')['p_value']:.4f}" in capsys.readouterr().out
    assert (folder / "t.tex").read_text() == pmq.table(fit, "latex") + "\n"
    np.testing.assert_allclose(
        pd.read_csv("m.csv", index_col=[0, 1]), fit.marginal_effects(scale="response")
    )
    np.testing.assert_allclose(
        pd.read_csv("s.csv", index_col=[0, 1]), fit.summary(simultaneous=True, p_values=True)
    )

    def printed(flags):
        assert run(f"predict f.nc data.csv --scale response {flags}") == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)

    expected = fit.predict_interval(DATA, calibration=DATA, scale="response")
    np.testing.assert_allclose(printed("--coverage 0.9 --calibration data.csv"), expected)
    expected = fit.predict(DATA, scale="response", quantiles=0.9)
    np.testing.assert_allclose(printed("--quantiles 0.9 --unseen nan").iloc[:, 1:], expected)
    assert printed("--cdf")["cdf"].mean() == pytest.approx(0.5, abs=0.03)


def test_population_effects_come_from_a_saved_fit(folder, capsys):
    DATA.assign(d=DATA["g"] == "a").to_csv("data.csv", index=False)
    DATA.assign(d=False, x=DATA["x"] / 2).to_csv("less.csv", index=False)
    levels = " ".join(f"0.{k}" for k in range(1, 10))
    assert run(f"fit data.csv y~x+d --quantiles {levels} --draws 200 --save fit.nc") == 0
    fit = pmq.load("fit.nc")
    for flags, expected in {
        "--effect d --among treated --test d": fit.population_effects("d", 0.5, among="treated"),
        "--decompose d --reference True --table gap.tex": fit.decompose("d", 0.5, reference=True),
        "--counterfactual less.csv --plot p.png": fit.counterfactual(pd.read_csv("less.csv"), 0.5),
    }.items():
        assert run(f"population fit.nc {flags} --quantiles 0.5 --summary found.csv") == 0
        np.testing.assert_allclose(pd.read_csv("found.csv").iloc[:, 2:], expected.summary())
    assert "That d is zero" in capsys.readouterr().out
    assert run("population fit.nc --effect x --reference 1") == 1
    assert run("population fit.nc --effect x --sheet a") == 1
