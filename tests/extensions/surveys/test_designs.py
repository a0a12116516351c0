"""Multistage samples and replicate weights, checked against repeated sampling and each other.

A PSU is a primary sampling unit, and `fpc` gives the population's size at each stage, for the
finite population correction.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import pymc_quantile as pmq
from tables import fitted, survey_table, warns

DATA = survey_table()
# These are 32 balanced half-samples, as factors of the weights and then as whole weights.
FACTORS = 1 + 0.5 * hadamard(32)[:, 1:].T[DATA["stratum"]] * (2 * DATA[["psu"]].to_numpy() - 1)
REPLICATE_WEIGHTS = FACTORS * DATA[["w"]].to_numpy()


def read_design(data, **design):
    """The weights and the dependence between rows that a survey design gives to this table."""
    return pmq.Survey(**design)._design.read(data)


def variance_of_total(data, **design):
    """The weighted total of y, and the design's estimate of its variance."""
    rows = read_design(data, **design)
    values = (rows.weights * data["y"].to_numpy())[:, None]
    return values.sum(), rows.dependence.covariance(values.__getitem__).item()


def population(rng):
    """A population of six towns, each with five houses of four people."""
    person = np.arange(120)
    town = person // 20
    house = person // 4
    y = 3 + rng.normal(0, 0.3, 6)[town] + rng.normal(size=30)[house] + rng.normal(size=120)
    return pd.DataFrame({"town": town, "house": house % 5, "person": person % 4, "y": y})


def in_three_stages(people, rng, towns):
    """A weighted sample of `towns` towns, three houses in each, and two people in each house."""
    ranks = [rng.random(shape).argsort(axis=-1) for shape in (6, (6, 5), (6, 5, 4))]
    drawn = (ranks[0] < towns)[:, None, None] & (ranks[1] < 3)[..., None] & (ranks[2] < 2)
    return people[drawn.ravel()].assign(w=6 / towns * 5 / 3 * 2)


@pytest.mark.parametrize("towns", [4, 6])
def test_the_variance_of_three_stages_is_that_of_repeated_samples(rng, towns):
    people = population(rng)
    design = {"psu": ["town", "house"], "fpc": [6, 5, 4]}
    samples = [in_three_stages(people, rng, towns) for _ in range(2000)]
    totals = [sample["w"] @ sample["y"] for sample in samples]
    estimates = [variance_of_total(sample, **design) for sample in samples[:150]]
    np.testing.assert_allclose([total for total, _ in estimates], totals[:150])
    assert np.mean([variance for _, variance in estimates]) == pytest.approx(
        np.var(totals), rel=0.15
    )

    by_weights = variance_of_total(samples[0], weights="w", psu=["town", "house"], fpc=[6, 5])
    np.testing.assert_allclose(by_weights, estimates[0])


def test_resamples_of_several_stages_have_the_designs_variance(rng):
    sample = in_three_stages(population(rng), rng, 5)
    design = {"psu": ["town", "house"], "fpc": [6, 5, 4]}
    dependence = read_design(sample, **design).dependence
    values = sample["w"] * sample["y"]
    multipliers = np.array([dependence.multipliers(rng) for _ in range(3000)])
    assert multipliers.min() >= 0
    expected = variance_of_total(sample, **design)[1]
    assert np.var(multipliers @ values) == pytest.approx(expected, rel=0.12)


def test_a_second_stage_within_a_subset_counts_the_other_rows_as_zeros(rng):
    sample = in_three_stages(population(rng), rng, 5)
    inside = (sample["person"] > 1).to_numpy()
    dependence = read_design(sample, weights="w", psu="town", fpc=6).dependence
    values = sample[["y"]].to_numpy() * inside[:, None]
    subset = dependence.take(inside).renumbered()
    expected = dependence.covariance(values.__getitem__)
    np.testing.assert_allclose(subset.covariance(values[inside].__getitem__), expected)


def test_rows_of_psus_that_were_all_drawn_are_a_stratified_sample():
    data = DATA.assign(unit=np.arange(1200) // 20, w=50.0)
    two_stages = fitted(pmq.ALD, "y ~ x", data, survey=pmq.Survey(weights="w", psu="unit", fpc=60))
    stratified = fitted(pmq.ALD, "y ~ x", data, survey=pmq.Survey(strata="unit", fpc=1000))
    pd.testing.assert_frame_equal(two_stages.summary(), stratified.summary())


def test_weights_that_do_not_count_the_population_must_be_told_of_the_second_stage():
    data = DATA.assign(w=DATA["w"] / DATA["w"].mean(), size=3)
    design = {"weights": "w", "strata": "stratum", "psu": "psu"}
    with pytest.raises(ValueError, match=r'fpc=\["size", 1\]'):
        read_design(data, **design, fpc="size")
    without = variance_of_total(data, **design)[1]
    assert variance_of_total(data, **design, fpc=["size", 1])[1] == pytest.approx(without / 3)
    assert 0.98 * without < variance_of_total(data, **design, fpc=100)[1] < without


@pytest.mark.parametrize("unsampled", [0, 1])
def test_strata_that_are_taken_whole_or_nearly_so_add_no_degrees_of_freedom(unsampled):
    """The degrees of freedom all come from a second stratum, in which 4 PSUs of 40 are drawn."""
    psu = np.r_[np.arange(200), 200 + np.arange(100) // 25]
    data = pd.DataFrame({"psu": psu, "large": psu < 200})
    data["size"] = np.where(data["large"], 200 + unsampled, 40)
    assert read_design(data, strata="large", psu="psu", fpc="size").dependence.df == 3


def test_only_the_sampled_psus_count_as_clusters(rng):
    psu = np.r_[np.arange(200), 200 + np.arange(400) // 50]
    data = pd.DataFrame({"psu": psu, "large": psu < 200, "y": rng.normal(size=600)})
    data["size"] = np.where(data["large"], 200, 40)
    survey = pmq.Survey(strata="large", psu="psu", fpc="size")
    with warns("few-clusters"):
        assert "(7 degrees of freedom)" in str(fitted(pmq.ALD, "y ~ 1", data, survey=survey))
    with pytest.raises(ValueError, match="census"):
        pmq.ALD(
            "y ~ 1", data, survey=pmq.Survey(strata="large", psu="psu", fpc="size", subset="large")
        )


def test_nearly_a_census_covers_the_populations_own_fit(rng):
    """Without an allowance for the posterior's smoothing, these 90% intervals cover about 70%."""
    levels = [0.2, 0.5, 0.8]
    covered = []
    for seed in range(25):
        x = rng.normal(size=800)
        everyone = pd.DataFrame({"x": x, "y": x + rng.normal(size=800)})
        truth = np.ravel([pmq.rq(np.column_stack([x**0, x]), everyone["y"], tau) for tau in levels])
        template = pmq.ALD("y ~ x", everyone[8:], levels, survey=pmq.Survey(fpc=800))
        summary = template.fit(250, random_seed=seed, progressbar=False).summary(0.9)
        covered.append((summary["lower"] <= truth) & (truth <= summary["upper"]))
    assert 0.84 < np.mean(covered) < 0.99


def replicated(replicates, data=DATA, weights="w"):
    """The dependence between rows that these replicate weights describe."""
    return read_design(data, weights=weights, replicates=replicates, scale=1 / 8).dependence


def test_replicates_may_be_any_collection_or_iterator():
    columns = pd.DataFrame(REPLICATE_WEIGHTS).add_prefix("r")
    data = DATA.join(columns)
    names = list(columns)
    expected = np.sort(replicated(names, data).ratios, axis=0)
    for given in (
        iter(names),
        columns.columns,
        set(names),
        columns,
        dict(columns),
        iter(REPLICATE_WEIGHTS.T),
    ):
        survey = pmq.Survey(weights="w", replicates=given, scale=1 / 8)
        for _ in range(2):
            ratios = survey._design.read(data).dependence.ratios
            np.testing.assert_allclose(np.sort(ratios, axis=0), expected)


@pytest.mark.parametrize("mean_weight", [1, 80])
def test_factors_and_the_replicates_of_another_weight_are_refused(mean_weight):
    data = DATA.assign(w=DATA["w"] / DATA["w"].mean() * mean_weight)
    data["w"] *= np.resize([0.5, 1.5], len(data))
    with pytest.raises(ValueError, match="are factors"):
        replicated(FACTORS, data)
    with pytest.raises(ValueError, match="not those of these weights"):
        replicated(REPLICATE_WEIGHTS / 80 * mean_weight, data)


@pytest.mark.parametrize("cell", [0, -40, 400])
def test_one_stray_cell_changes_neither_the_degrees_of_freedom_nor_the_psus(cell):
    changed = REPLICATE_WEIGHTS.copy()
    changed[5, 3] = cell
    dependence = replicated(changed)
    assert dependence.df == replicated(REPLICATE_WEIGHTS).df == 30
    assert len(np.unique(np.delete(dependence.cluster, 5))) == 60


def test_raking_and_rounding_add_no_degrees_of_freedom(rng):
    """Each of 300 bootstrap replicates is scaled to the total weight of each of 12 groups."""
    drawn = 2.0 * (rng.integers(2, size=(30, 300))[DATA["stratum"]] == DATA[["psu"]].to_numpy())
    weights = pd.DataFrame(drawn * DATA[["w"]].to_numpy())
    totals = DATA.groupby("g")["w"].transform("sum").to_numpy()[:, None]
    raked = weights * totals / weights.groupby(DATA["g"]).transform("sum")
    assert 30 <= replicated(raked.round()).df <= 35


def test_strata_that_look_alike_are_refused():
    data = DATA.assign(area=np.resize(["North", "South", "north "], len(DATA)))
    with pytest.raises(ValueError, match="'North'.*'north '"):
        pmq.ALD("y ~ x", data, survey=pmq.Survey(strata="area"))
