"""A saved fit is complete, safe to open, and readable by every later release.

`tests/saved/README.md` says how the files of each earlier format were made.
"""

import json
import re
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from stored_fits import SAVED, assert_same_answers, reopened

import pymc_quantile as pmq
from tables import fitted, mixed_table, survival_table, table

DATA = table().assign(w=lambda d: 1 + d["x"], c=np.arange(600) // 5, k=np.arange(600) % 3)
FORMULA = "y ~ bs(x, df=4) + center(z) + g"


@pytest.mark.parametrize(
    "template",
    [
        partial(pmq.ALD, weights="w", cluster="c", sigma="sample"),
        partial(pmq.ALD, prior=pmq.priors.AdaptiveLasso(0.1)),
        partial(pmq.Score, lower=-20),
        pmq.JointALD,
        partial(pmq.LID, knots=2),
    ],
    ids=["ALD", "shrinkage", "Score", "JointALD", "LID"],
)
@pytest.mark.filterwarnings("ignore:Without shrinkage")
def test_a_loaded_fit_answers_as_before(template, tmp_path):
    fit = fitted(template, FORMULA, DATA, 0.75)
    loaded = reopened(reopened(fit, tmp_path), tmp_path)
    assert_same_answers(fit, loaded, DATA)
    curves = (f.plot_curves("x").axes[0].lines[0].get_ydata() for f in (fit, loaded))
    np.testing.assert_array_equal(*curves)
    np.testing.assert_array_equal(
        az.from_netcdf(tmp_path / "fit.nc").posterior["beta"], fit.idata.posterior["beta"]
    )


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(y + 20) ~ poly(x, 2) + scale(z) * high",
        "y ~ cr(x, df=3, constraints='center') + C(k, contr.sum)",
        "y ~ C(g, contr.treatment('b')) + I(x**2) + `a b`",
        "y ~ ordered + band + C(day) + I(x > CUT)",
        "y ~ I(ordered >= 'a') + day + lag(z) + x.clip(upper=x.quantile(0.9)) + center(`a b`)",
    ],
)
# A lag leaves the first row without a value, so the scores warn that they leave it out.
@pytest.mark.filterwarnings("ignore:The scores leave out 1 of")
def test_formula_state_and_row_labels_survive(formula, tmp_path):
    CUT = 1.2  # noqa: F841 (a formula reads it)
    days = pd.Timestamp("2024-03-30", tz="Europe/Paris") + pd.to_timedelta(DATA["k"], "D")
    data = DATA.assign(
        high=DATA["z"] > 0, day=days, band=pd.cut(DATA["z"], 2), **{"a b": DATA["z"]}
    )
    data["ordered"] = pd.Categorical(data["g"], ["c", "a", "b"], ordered=True)
    data.index = pd.MultiIndex.from_arrays([days, data["g"]], names=["when", "who"])
    fit = pmq.ALD(formula, data).fit(random_seed=1)
    assert_same_answers(fit, reopened(fit, tmp_path), data)


def test_warnings_and_added_variables_are_kept(tmp_path):
    template = pmq.ALD("y ~ x", DATA[:100], 0.97)
    with template.model:
        pm.Normal("extra")
    with pytest.warns(pmq.QuantileWarning):
        fit = template.fit(200, random_seed=1)
    loaded = reopened(fit, tmp_path)
    assert "Too few rows" in repr(loaded)
    assert "extra" in loaded.idata.posterior
    assert_same_answers(fit, loaded, DATA)


def test_a_users_function_runs_only_when_trusted(tmp_path):
    calls = []

    def bend(x):
        calls.append(x)
        return x**2

    fit = pmq.ALD("y ~ bend(x)", DATA).fit(random_seed=1)
    calls.clear()
    loaded = reopened(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    with pytest.raises(ValueError, match=r"bend\(x\).*trust=True"):
        loaded.predict(DATA)
    assert not calls
    trusted = pmq.load(tmp_path / "fit.nc", trust=True)
    pd.testing.assert_frame_equal(trusted.predict(DATA), fit.predict(DATA))


def test_a_users_function_is_not_mistaken_for_the_transform_of_its_name(tmp_path):
    def scale(x):
        return x / 1000

    fit = pmq.ALD("y ~ scale(x)", DATA).fit(random_seed=1)
    with pytest.raises(ValueError, match="trust=True"):
        reopened(reopened(fit, tmp_path), tmp_path).predict(DATA)
    trusted = pmq.load(tmp_path / "fit.nc", trust=True)
    pd.testing.assert_frame_equal(trusted.predict(DATA), fit.predict(DATA))


def with_formula(source, formula, folder):
    """Copy a saved fit into the folder with its formula replaced, and return the copy's path."""
    tree = xr.load_datatree(source, engine="h5netcdf")
    dataset = tree["pymc_quantile"].to_dataset()
    text = dataset["json"].values.tobytes().decode()
    text = re.sub(r'(?<=\["formula", )"[^"]*"', lambda _: json.dumps(formula), text)
    assert json.dumps(formula) in text
    edited = np.frombuffer(text.encode(), np.uint8)
    tree["pymc_quantile"] = dataset.drop_vars("json").assign(json=("n", edited))
    tree.to_netcdf(folder / "edited.nc", engine="h5netcdf")
    return folder / "edited.nc"


@pytest.mark.parametrize("formula", ["y ~ {} + z + g", "I(y + {}) ~ bs(x, df=4) + center(z) + g"])
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "code",
    [
        "center(open(PATH, 'w').write('') + x)",
        "I(np.save(PATH, x))",
        "center(x.to_csv(PATH))",
        "lag(x.to_csv(PATH))",
        "I((lambda: open(PATH, 'w'))().close())",
        "I(np.add.__class__(open(PATH, 'w')))",
    ],
)
def test_code_in_an_edited_file_is_not_run(code, version, formula, tmp_path):
    formula = formula.format(code.replace("PATH", repr(str(tmp_path / "ran.npy"))))
    path = with_formula(SAVED / f"{version}-ald.nc", formula, tmp_path)
    with pytest.raises(ValueError, match="not a known transform|damaged"):
        pmq.load(path).evaluate(table(300))
    assert not (tmp_path / "ran.npy").exists()


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=600, tz="dateutil/Europe/Berlin"),
        pd.Index(pa.array(DATA["g"]).dictionary_encode().to_pandas(types_mapper=pd.ArrowDtype)),
        pd.period_range("2020-01", periods=600, freq="W"),
        pd.Index([complex(k, 1) for k in range(600)]),
    ],
    ids=["dateutil", "dictionary", "weeks", "complex"],
)
def test_any_row_labels_can_be_saved(index, tmp_path):
    labels = reopened(fitted(pmq.ALD, "y ~ x", DATA.set_axis(index)), tmp_path).predict().index
    assert list(map(str, labels.get_level_values("row"))) == list(map(str, index))


def test_a_private_file_is_written_through_a_private_temporary_file(
    engel_fit, tmp_path, monkeypatch
):
    def write(tree, path, **options):
        modes.append(Path(path).stat().st_mode & 0o777)

    modes = []
    path = tmp_path / "fit.nc"
    path.touch(0o600)
    monkeypatch.setattr(xr.DataTree, "to_netcdf", write)
    engel_fit.save(path)
    assert modes == [0o600] == [path.stat().st_mode & 0o777]


def test_a_damaged_foreign_or_newer_file_is_refused_with_the_cause(engel_fit, tmp_path):
    path = tmp_path / "fit.nc"
    engel_fit.save(path)
    whole = path.read_bytes()
    tree = xr.load_datatree(path, engine="h5netcdf")
    inside = whole.index(engel_fit.idata.posterior["beta"].values[0, 0, 0, 0].tobytes())
    contents = {
        whole[: len(whole) // 2]: "truncated or damaged",
        whole[:inside] + bytes(3) + whole[inside + 3 :]: "truncated or damaged",
        b"": "not a NetCDF",
        b"y,x\n1,2\n": "not a NetCDF",
    }
    for content, cause in contents.items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            pmq.load(path)
    for attrs, cause in [({}, "not a fit"), ({"pymc_quantile_format": 99}, "format 99.*Upgrade")]:
        tree.attrs = attrs
        tree.to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=cause):
            pmq.load(path)


def test_a_failed_save_leaves_the_old_file(engel_fit, tmp_path, monkeypatch):
    def fail(self, path, **options):
        Path(path).write_text("half")
        raise OSError("The disk is full.")

    path = tmp_path / "fit.nc"
    path.write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="full"):
        engel_fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["ald", "score", "joint", "lid"])
def test_each_template_in_format_1_gives_its_recorded_answers(name):
    fit = pmq.load(SAVED / f"1-{name}.nc")
    expected = json.loads((SAVED / "1.json").read_text())[name]
    new = {"x": [0.5, 1.5], "z": [-1, 1], "g": ["a", "c"], "y": [1, 4]}
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(new), expected["predict"], rtol=1e-9)
    assert repr(fit).startswith(expected["header"])
    assert len(fit.predict().unstack()) == 300
    points = [
        artist for artist in fit.plot_curves("x").axes[0].collections if artist.get_rasterized()
    ]
    assert sum(len(artist.get_offsets()) for artist in points) == 300
    if name == "lid":
        np.testing.assert_allclose(fit.cdf(new, new["y"]), expected["cdf"], rtol=1e-9)


@pytest.mark.parametrize("name", ["1-columns", "1-mistaken", "2-ald", "2-columns"])
def test_columns_of_every_kind_are_read_in_formats_1_and_2(name, tmp_path):
    expected = json.loads((SAVED / f"{name}.json").read_text())
    loaded = pmq.load(SAVED / f"{name}.nc")
    for fit in (loaded, reopened(loaded, tmp_path)):
        np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
        np.testing.assert_allclose(fit.predict(mixed_table()[:4]), expected["predict"], rtol=1e-9)
        assert ("is no power" in repr(fit)) == (name == "1-mistaken")


def test_a_survival_fit_in_format_5_gives_its_recorded_answers():
    fit = pmq.load(SAVED / "5-survival.nc")
    expected = json.loads((SAVED / "5-survival.json").read_text())
    data = survival_table(150)
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.evaluate(data), expected["evaluate"])
    assert str(fit) == expected["text"]


def test_a_fit_with_lags_in_format_7_gives_its_recorded_answers():
    fit = pmq.load(SAVED / "7-lags.nc")
    data = mixed_table()
    expected = json.loads((SAVED / "7-lags.json").read_text())
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(data[280:]), expected["predict"], equal_nan=False)


@pytest.mark.parametrize(
    ("name", "ask"),
    [
        ("columns", lambda fit: fit.population_effects("g", 0.5).summary()),
        ("instruments", lambda fit: fit.test("d", "exogenous")),
        ("pooled", lambda fit: fit.predict({"x": 1})),
    ],
)
def test_fits_in_format_8_give_their_recorded_answers(name, ask):
    fit = pmq.load(SAVED / f"8-{name}.nc")
    expected = (SAVED / f"8-{name}.json").read_text()
    np.testing.assert_allclose(fit.summary(), json.loads(expected)["summary"], rtol=1e-9)
    np.testing.assert_allclose(ask(fit), json.loads(expected)["asked"], rtol=1e-3)


def test_the_warnings_of_format_9_gain_their_codes_and_withhold_nothing(tmp_path):
    """One category is named "did not converge", which once sufficed to make a warning a Stop."""
    expected = json.loads((SAVED / "9-warnings.json").read_text())
    loaded = pmq.load(SAVED / "9-warnings.nc")
    for fit in (loaded, reopened(loaded, tmp_path)):
        np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
        assert list(map(str, fit.warnings)) == expected["warnings"]
        assert [(w.code, w.grade, w.levels, w.terms) for w in fit.warnings] == [
            ("formula-operator", "Stop", (), ()),
            ("few-rows", "Doubt", (0.9,), ()),
            ("rare-term", "Doubt", (0.5, 0.9), ("run[T.did not converge]",)),
            ("few-clusters", "Doubt", (), ()),
            ("coarse-rounding", "Doubt", (0.5,), ()),
        ]
        assert "117 used, 3 dropped for missing values" in str(fit)
        assert fit.__maketables_stat__("N") == 117


@pytest.mark.parametrize("name", ["ties", "withheld"])
def test_fits_in_format_10_give_their_recorded_answers_and_warnings(name):
    fit = pmq.load(SAVED / f"10-{name}.nc")
    expected = json.loads((SAVED / f"10-{name}.json").read_text())
    np.testing.assert_allclose(fit.summary(p_values=True), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(table(200)[:3]), expected["predict"], atol=1e-12)
    warnings = [[w.code, w.grade, list(w.levels), list(w.terms)] for w in fit.warnings]
    assert warnings == expected["warnings"]
