"""Each command gives what Python gives, for each kind of fit and with each of its options.

Python reads every column of a file with pandas, whereas a command reads only those that it needs.
"""

import argparse
import io
import re
from functools import cache
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main
from pymc_quantile.cli.options import parser

pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")

DECILES = [k / 10 for k in range(1, 10)]
SAMPLING = "--draws 100 --chains 2 --sampler auto --seed 1"
REPLICATES = [f"rep{k}" for k in range(12)]


def sample(seed, first_day="2020-01-01"):
    """Simulate 40 firms over 12 days, in shuffled rows. x is larger outside the subset "adult"."""
    rng = np.random.default_rng(seed)
    firm, day = np.divmod(rng.permutation(480), 12)
    adult = rng.random(480) < 0.7
    x = rng.normal(size=480) + 2 * ~adult
    treated = rng.integers(0, 2, 480)
    y = np.exp(1 + (x + treated + rng.normal(size=40)[firm] + rng.normal(size=480)) / 4)
    data = pd.DataFrame({"y": y, "x": x, "d": treated, "g": rng.choice([*"abc"], 480)})
    data["firm"] = firm
    data["day"] = pd.Timestamp(first_day) + pd.to_timedelta(day, "D")
    data["hour"] = pd.Timestamp(first_day) + pd.to_timedelta(40 * day + firm, "h")
    data["adult"] = adult
    data["stratum"] = firm // 10
    data["size"] = 200
    data["w"] = 1 + 3 * rng.random(480) * (x > 0)
    data["n"] = rng.integers(1, 4, 480)
    data["score"] = np.round(y)
    data["limit"] = rng.choice([5.0, 6.0], 480)
    data["capped"] = np.minimum(y, data["limit"])
    data["died"] = rng.random(480) < 0.9
    data["instrument"] = x + rng.normal(size=480)
    data["shock"] = y + 2 * np.sin((40 * day + firm) / 8)
    data["stamp"] = data["hour"].mask(rng.random(480) < 0.02)
    for name in REPLICATES:
        data[name] = data["w"] * rng.choice([0.5, 1.5], 40)[firm]
    return data.round(dict.fromkeys(data.select_dtypes("float"), 5))


def run(words):
    return main(words.split())


def assert_written(path, expected):
    """Assert that a CSV file has the labels and the numbers of a table from Python."""
    expected = pd.read_csv(io.StringIO(expected.reset_index().to_csv(index=False)))
    pd.testing.assert_frame_equal(pd.read_csv(path), expected, check_dtype=False, rtol=1e-6)


def assert_drawn(path, figure):
    figure.savefig(content := io.BytesIO(), format="png", dpi=200)
    assert Path(path).read_bytes() == content.getvalue()


def in_python(template, formula, data, quantiles=DECILES, **keywords):
    return template(formula, data, quantiles, **keywords).fit(100, 2, random_seed=1)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pmq, "load", cache(pmq.load))  # Opening a fit takes most of a command.
    columns = ["y", "x", "d", "g", "firm", "w", "score", "instrument"]
    sample(0)[columns].to_csv("old.csv", index=False)


# Each kind of fit has a formula, its flags, and the Python keywords that mean the same.
FIT_KINDS = {
    "plain": ("np.log(y)~x+d+g", "", {}),
    "weights": ("y~x+d", "--weights w", {"weights": "w"}),
    "frequency": ("y~x+d", "--frequency n", {"frequency": "n"}),
    "clusters": ("y~x+d", "--cluster firm --cluster day", {"cluster": ["firm", "day"]}),
    "time": ("y~x+d", "--time hour", {"time": "hour"}),
    "lags": ("y~x+d+lag(y)", "--time hour", {"time": "hour"}),
    "lags in a panel": (
        "y~d+x.groupby(firm).shift()",
        "--cluster firm --time day",
        {"cluster": "firm", "time": "day"},
    ),
    "subset and PSUs": (
        "y~x+d",
        "--weights w --strata stratum --psu firm --fpc size --subset adult",
        {
            "survey": pmq.Survey(
                weights="w", strata="stratum", psu="firm", fpc="size", subset="adult"
            )
        },
    ),
    "two stages": (
        "y~x+d",
        "--strata stratum --psu firm --psu g --fpc size --fpc 4",
        {"survey": pmq.Survey(strata="stratum", psu=["firm", "g"], fpc=["size", 4])},
    ),
    "replicates": (
        "y~x+d",
        f"--weights w --replicates {' '.join(REPLICATES)} --replicate-scale 0.25",
        {"survey": pmq.Survey(weights="w", replicates=REPLICATES, scale=0.25)},
    ),
    "limits": ("capped~x+d", "--lower 0 --upper limit", {"lower": 0, "upper": "limit"}),
    "events": ("y~x+d", "--event died", {"event": "died"}),
    "groups": ("y~x+d+(1|firm)", "", {}),
    "ties": ("score~d+g", "", {}),
}


def simulated(fit, data):
    draws = fit.simulate(data, 2, random_seed=3)
    index = pd.MultiIndex.from_product([data.index, range(2)], names=["row", "draw"])
    return pd.DataFrame({"response": draws.T.ravel()}, index)


def centiles(fit, data):
    (response,) = fit._design.formula.response_sources
    below = fit.cdf(data, data[response], scale="response")
    return pd.DataFrame({"cdf": below}, data.index.rename("row"))


PREDICTIONS = {
    "--trust": lambda fit, new: fit.predict(new),
    "--prob 0.8 --no-monotone --latent --no-effects --unseen nan": lambda fit, new: fit.predict(
        new, 0.8, monotone=False, latent=True, effects=False, unseen="nan"
    ),
    "--quantiles 0.25 --scale response": lambda fit, new: fit.predict(
        new, quantiles=0.25, scale="response"
    ),
    "--coverage 0.8 --calibration old.csv": lambda fit, new: fit.predict_interval(
        new, 0.8, calibration=pd.read_csv("old.csv")
    ).rename_axis("row"),
    "--cdf --scale response": centiles,
    "--simulate 2 --seed 3": simulated,
    "--backtest": lambda fit, new: fit.evaluate(new, tests=True),
}
POPULATIONS = {
    "--counterfactual new.csv": lambda fit: fit.counterfactual(pd.read_csv("new.csv"), 0.5),
    "--counterfactual moved.csv": lambda fit: fit.counterfactual(pd.read_csv("moved.csv"), 0.5),
    "--counterfactual moved.csv --no-paired": lambda fit: fit.counterfactual(
        pd.read_csv("moved.csv"), 0.5, paired=False
    ),
    "--effect d --among treated --trust": lambda fit: fit.population_effects(
        "d", 0.5, among="treated"
    ),
    "--effect x --effect d": lambda fit: fit.population_effects(["x", "d"], 0.5),
    "--all-effects": lambda fit: fit.population_effects(quantiles=0.5),
    "--decompose d --reference 1 --scale response --detailed": lambda fit: fit.decompose(
        "d", 0.5, reference=1, scale="response", detailed=True
    ),
}
PREDICT = "predict fit.nc new.csv --output answer.csv"
POPULATION = "population fit.nc --quantiles 0.5 --summary answer.csv"


@pytest.mark.parametrize("kind", FIT_KINDS)
def test_each_question_to_each_kind_of_fit_is_answered_or_refused_as_in_python(kind):
    formula, flags, keywords = FIT_KINDS[kind]
    seed = 2 * list(FIT_KINDS).index(kind)
    columns = {"x", "d", "g", *re.findall(r"\w+", f"{formula} {flags}")}
    old = sample(seed).filter(sorted(columns))
    old.to_csv("old.csv", index=False)
    old.eval("x = x + 0.5").to_csv("moved.csv", index=False)
    sample(seed + 1, "2020-01-21")[old.columns][:240].to_csv("new.csv", index=False)
    levels = " ".join(map(str, DECILES))
    model = f"{formula} {flags} --quantiles {levels} {SAMPLING}"
    assert run(f"fit old.csv {model} --save fit.nc --summary answer.csv") == 0
    fit = in_python(pmq.ALD, formula, pd.read_csv("old.csv"), **keywords)
    assert_written("answer.csv", fit.summary())

    questions = {
        f"{PREDICT} {flags}": lambda ask=ask: ask(fit, pd.read_csv("new.csv"))
        for flags, ask in PREDICTIONS.items()
    }
    questions |= {
        f"{POPULATION} {flags}": lambda ask=ask: ask(fit).summary()
        for flags, ask in POPULATIONS.items()
    }
    refused = []
    for command, ask in questions.items():
        try:
            expected = ask()
        except ValueError:
            refused.append(command)
            assert run(command) == 1, command
        else:
            assert run(command) == 0, command
            assert_written("answer.csv", expected)
    assert len(refused) <= (0 if kind == "plain" else len(questions) - 4), refused


MODELS = {
    "score~x --resolution 1 --missing raise": (pmq.ALD, {"resolution": 1, "missing": "raise"}),
    "y~x+I(2*x) --collinear drop --sigma 0.5": (pmq.ALD, {"collinear": "drop", "sigma": 0.5}),
    "y~x --efficient": (pmq.ALD, {"efficient": True}),
    "y~x+g --prior adaptive-lasso": (pmq.ALD, {"prior": pmq.priors.AdaptiveLasso()}),
    "y~x --model score --no-noncrossing": (pmq.Score, {"noncrossing": False}),
    "y~x --model joint --width 0.1 --n-levels 3 --common-slopes": (
        pmq.JointALD,
        {"width": 0.1, "n_levels": 3, "common_slopes": True},
    ),
    "y~x --model lid --knots none --n-levels 3 --tail-sd 1": (
        pmq.LID,
        {"knots": None, "n_levels": 3, "tail_sd": 1},
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_the_flags_for_a_template_match_its_keywords(model):
    template, keywords = MODELS[model]
    pd.read_csv("old.csv")[:80].to_csv("old.csv", index=False)
    assert (
        run(f"fit old.csv {model} --quantiles 0.75 --draws 100 --seed 1 --summary answer.csv") == 0
    )
    built = template(model.split()[0], pd.read_csv("old.csv"), 0.75, **keywords)
    assert_written("answer.csv", built.fit(100, random_seed=1).summary())


@pytest.mark.parametrize("path", ["dated.csv", "folder"])
def test_dates_that_the_formula_lacks_still_reveal_autocorrelation(path):
    data = sample(0)[["shock", "x", "stamp"]]
    data.to_csv("dated.csv", index=False)
    Path("folder").mkdir()
    data.to_parquet("folder/0.parquet")
    assert run(f"fit {path} shock~x {SAMPLING} --summary answer.csv") == 0
    source = pd.read_csv(path) if path != "folder" else dd.read_parquet(path)
    summary = in_python(pmq.ALD, "shock~x", source, 0.5).summary()
    assert_written("answer.csv", summary)
    independent = in_python(pmq.ALD, "shock~x", data[["shock", "x"]], 0.5).summary()
    assert not summary["se"].iloc[0] < 1.5 * independent["se"].iloc[0]


RESULT_FLAGS = (
    "--summary answer.csv --prob 0.8 --simultaneous --p-values --test {term} --hypothesis positive "
    "--plot plot.png --table paper.md --keep {term} {other} --drop {other} --label {term} Shown "
    "--digits 2 --stars --intervals"
)
COMMANDS_THAT_REPORT = {
    "fit": f"fit old.csv y~x+d --quantiles 0.25 0.5 0.75 {SAMPLING}",
    "pool": "pool 0.nc 1.nc --trust --save pooled.nc",
    "population": "population 0.nc --counterfactual old.csv --quantiles 0.4 0.6",
}


@pytest.mark.parametrize("command", COMMANDS_THAT_REPORT)
def test_the_flags_for_results_match_python(command, capsys):
    data = pd.read_csv("old.csv")
    term, other = "x", "d"
    fits = [in_python(pmq.ALD, "y~x+d", data.eval(f"x = x + {k} * w / 20")) for k in (0, 1)]
    for number, fit in enumerate(fits):
        fit.save(f"{number}.nc")
    if command == "fit":
        result = in_python(pmq.ALD, "y~x+d", data, [0.25, 0.5, 0.75])
    elif command == "pool":
        result = pmq.pool(fits)
    else:
        result = fits[0].counterfactual(data, [0.4, 0.6])
        term, other = "observed", "difference"
    assert (
        run(f"{COMMANDS_THAT_REPORT[command]} {RESULT_FLAGS.format(term=term, other=other)}") == 0
    )

    assert_written("answer.csv", result.summary(0.8, simultaneous=True, p_values=True))
    assert f"statistic {result.test(term, 'positive')['statistic']:.2f}" in capsys.readouterr().out
    assert_drawn("plot.png", result.plot(prob=0.8, simultaneous=True))
    style = {"labels": {term: "Shown"}, "digits": 2, "stars": True, "intervals": True}
    paper = pmq.table(result, "markdown", keep=[term, other], drop=[other], **style)
    assert Path("paper.md").read_text("utf-8") == paper + "\n"
    if command == "pool":
        pd.testing.assert_frame_equal(pmq.load("pooled.nc").summary(), result.summary())


STUDY_FLAGS = "--plot study.png --along {along} --table ratios.txt --exponentiate"


@pytest.mark.parametrize("command", COMMANDS_THAT_REPORT)
def test_ratios_and_a_plot_along_a_category_match_python(command):
    result = in_python(pmq.ALD, "np.log(y)~x+g", pd.read_csv("old.csv"))
    result.save("fit.nc")
    words = f"fit old.csv np.log(y)~x+g --quantiles {' '.join(map(str, DECILES))} {SAMPLING}"
    along = "g"
    if command == "pool":
        other = in_python(pmq.ALD, "np.log(y)~x+g", pd.read_csv("old.csv").eval("x = x + w / 20"))
        other.save("other.nc")
        words = "pool fit.nc other.nc"
        result = pmq.pool([result, other])
    elif command == "population":
        words = "population fit.nc --effect g --quantiles 0.5"
        result = result.population_effects("g", 0.5)
        along = "term"
    assert run(f"{words} {STUDY_FLAGS.format(along=along)}") == 0
    assert_drawn("study.png", result.plot(along=along))
    assert Path("ratios.txt").read_text("utf-8") == pmq.table(result, exponentiate=True) + "\n"


SPECIAL_OUTPUTS = {
    "groups": "y~x+(1|firm) --effects effects.csv --spreads spreads.csv",
    "smooths": "np.log(y)~s(x,k=5) --smooths plot.png --margins margins.csv --scale response",
    "bootstrap": "y~x --bootstrap 5 --bootstrap-output answer.csv",
    "instruments": "y~[x~instrument] --model score --robust x",
    "tail": "y~x --model tail --quantiles 0.99 --threshold 0.8 --return-levels plot.png",
}
SHORTFALL = "predict fit.nc old.csv --shortfall --output answer.csv"


@pytest.mark.parametrize("feature", SPECIAL_OUTPUTS)
def test_outputs_that_only_some_fits_have_match_python(feature, capsys):
    assert run(f"fit old.csv {SPECIAL_OUTPUTS[feature]} --draws 100 --seed 1 --save fit.nc") == 0
    formula = SPECIAL_OUTPUTS[feature].split()[0]
    data = pd.read_csv("old.csv")
    if feature == "tail":
        template = pmq.Tail(formula, data, 0.99, threshold=0.8)
    else:
        template = (pmq.Score if feature == "instruments" else pmq.ALD)(formula, data)
    fit = template.fit(100, random_seed=1)
    match feature:
        case "groups":
            for path, kind in {"effects.csv": "shift", "spreads.csv": "spread"}.items():
                # The command reads group ids as text, so it sorts them in another order.
                pd.read_csv(path).sort_values("group").to_csv(path, index=False)
                assert_written(path, fit.effects(kind=kind))
        case "smooths":
            assert_drawn("plot.png", fit.plot_smooths())
            assert_written("margins.csv", fit.marginal_effects(scale="response"))
        case "bootstrap":
            assert_written("answer.csv", template.bootstrap(5, random_seed=1))
        case "instruments":
            expected = fit.robust_interval("x").to_string(float_format="{:.4g}".format)
            assert expected in capsys.readouterr().out
        case "tail":
            assert_drawn("plot.png", fit.plot_return_levels())
            assert run(SHORTFALL) == 0
            assert_written("answer.csv", fit.shortfall(data))


READING_FLAGS = {
    "odd.csv": "--encoding cp1252 --delimiter ; --decimal , --dates dmy --na é",
    "odd.xlsx": "--sheet new",
}
COMMANDS_THAT_READ = {
    "fit": f"fit {{}} y~x+day {SAMPLING} --summary answer.csv",
    "predict": "predict fit.nc {} --output answer.csv",
    "population": "population fit.nc --counterfactual {} --quantiles 0.5 --summary answer.csv",
}


@pytest.mark.parametrize("path", READING_FLAGS)
def test_every_command_follows_the_flags_for_reading(path):
    fit = in_python(pmq.ALD, "y~x+day", sample(0))
    fit.save("fit.nc")
    data = sample(1)[["y", "x", "day"]].assign(x=lambda rows: rows["x"].mask(rows.index == 5))
    spelling = {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y", "na_rep": "é"}
    data.to_csv("odd.csv", encoding="cp1252", **spelling)
    with pd.ExcelWriter("odd.xlsx") as workbook:
        data[:9].to_excel(workbook, sheet_name="old")
        data.to_excel(workbook, sheet_name="new")
    expected = {
        "fit": in_python(pmq.ALD, "y~x+day", data, 0.5).summary(),
        "predict": fit.predict(data),
        "population": fit.counterfactual(data, 0.5).summary(),
    }
    for command, words in COMMANDS_THAT_READ.items():
        assert run(f"{words.format(path)} {READING_FLAGS[path]}") == 0
        assert_written("answer.csv", expected[command])


def test_the_demo_prints_the_engel_fit(capsys, engel_fit):
    assert run("demo") == 0
    assert str(engel_fit) in capsys.readouterr().out


def test_no_command_or_option_is_left_out():
    """A new command or flag fails here until a test in this file compares it with Python.

    `--scheduler` needs a Dask cluster, so test_commands.py tests it instead.
    """
    shared = [RESULT_FLAGS, STUDY_FLAGS, *READING_FLAGS.values(), "--scheduler"]
    compared = {
        "fit": [
            *(flags for _, flags, _ in FIT_KINDS.values()),
            *MODELS,
            *SPECIAL_OUTPUTS.values(),
            *shared,
        ],
        "predict": [PREDICT, SHORTFALL, *PREDICTIONS, *shared],
        "population": [POPULATION, *POPULATIONS, *shared],
        "pool": [COMMANDS_THAT_REPORT["pool"], RESULT_FLAGS, STUDY_FLAGS],
        "demo": [],
    }
    compared["fit"] += [SAMPLING, "--save"]
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    assert set(commands.choices) == set(compared)
    for name, command in commands.choices.items():
        words = {"--help", *" ".join(compared[name]).split()}
        spellings = (action.option_strings for action in command._actions)
        assert not [flags for flags in spellings if flags and words.isdisjoint(flags)], name
