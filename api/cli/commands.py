"""Running the commands `fit`, `predict`, `population`, `pool` and `demo`.

Each command checks its flags and its output paths, reads its inputs, calls the library as a Python
user would, and writes the results. `main` turns an error into one line and an exit status.
"""

import codecs
import gc
import io
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_quantile as pmq
from pymc_quantile.cli import outputs
from pymc_quantile.cli.advice import in_flags, warning_in_flags
from pymc_quantile.cli.options import (
    PAPER_KEYWORDS,
    PRIORS,
    SURVEY_KEYWORDS,
    TEMPLATE_KEYWORDS,
    flag_of,
    parse,
)
from pymc_quantile.cli.readers.files import open_table, refuse_reading_flags
from pymc_quantile.cli.readers.request import ColumnRequest
from pymc_quantile.engine.data.dependence import DEPENDENCE, cluster_arguments
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.wording import LOG
from pymc_quantile.fitting.compatibility import GROUPS, INSTRUMENTS, SMOOTH
from pymc_quantile.fitting.table import features_of
from pymc_quantile.inference.withheld import about_columns
from pymc_quantile.prediction.scale import Scale
from pymc_quantile.reporting.report import levels_as_text
from pymc_quantile.templates.template import Template
from pymc_quantile.templates.zoo import MODELS

# The keywords of the model classes, such as `pmq.ALD`, whose value may be the name of a column.
COLUMN_KEYWORDS = ("lower", "upper", "event", "weights", "frequency", "cluster", "time")
# The flags of `fit` that need a feature in the formula, each with an example of that feature.
REQUIRED_FEATURES = {
    "effects": (GROUPS, "x + (1 | g)"),
    "spreads": (GROUPS, "x + (1 | g)"),
    "smooths": (SMOOTH, "s(x)"),
    "robust": (INSTRUMENTS, "x + [d ~ z]"),
}
# The arguments that hold text which must match a table's, such as a column's name or a label.
TEXT_ARGUMENTS = {
    *("formula", "na", "sheet", "test", "robust", "effect", "decompose", "reference", "along"),
    *COLUMN_KEYWORDS,
    *SURVEY_KEYWORDS,
    *PAPER_KEYWORDS,
}
# A shell reports a process that a signal ended as 128 plus the signal's number.
INTERRUPTED_STATUS = 130
BROKEN_PIPE_STATUS = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An error is one line on standard error."""
    if argv is None:
        # The process is ours alone, so the garbage collector may skip all that was imported.
        gc.freeze()
        argv = sys.argv[1:]
    options = parse(argv)
    _treat_ascii_locale_as_utf8(options)
    commands = {
        "fit": fit,
        "predict": predict,
        "population": population,
        "pool": pool,
        "demo": demo,
    }
    try:
        with _notices_on_stderr():
            commands[options.command](options)
            sys.stdout.flush()
    except BrokenPipeError:
        # A program such as `head` has stopped reading. Python's last flush must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE_STATUS
    except KeyboardInterrupt:
        return INTERRUPTED_STATUS
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        # Spaces within a line stay, since they may be all that tells two labels apart.
        lines = in_flags(str(error) or repr(error)).splitlines()
        print("pymc-quantile: error:", *filter(None, map(str.strip, lines)), file=sys.stderr)
        return 1
    return 0


# The command `fit`


def fit(options: Namespace) -> None:
    """Fit a formula to a table, print the fit, and write the files that were asked for."""
    template_class = MODELS[options.model]
    keywords = {key: value for key, value in vars(options).items() if key in TEMPLATE_KEYWORDS}
    survey_flags = _given_flags(options, SURVEY_KEYWORDS)
    _check_fit_flags(options, keywords, survey_flags)
    output_paths = _result_paths(options) | {
        "--save": options.save,
        "--effects": options.effects,
        "--smooths": options.smooths,
        "--margins": options.margins,
        "--spreads": options.spreads,
        "--bootstrap-output": options.bootstrap_output,
        "--return-levels": options.return_levels,
    }
    outputs.require_writable(output_paths, inputs=[options.table])

    request = ColumnRequest.of_formula(options.formula, _named_columns(keywords, survey_flags))
    if "prior" in keywords:
        keywords["prior"] = PRIORS[keywords["prior"]]()
    if survey_flags:
        keywords["survey"] = _build_survey(survey_flags, weights=keywords.pop("weights", None))
    with open_table(Path(options.table), request, options) as data, _warnings_left_to_report():
        template = template_class(options.formula, data, **keywords)
        _require_features(template, options)
        result = template.fit(options.draws, options.chains, options.sampler, options.seed)

    _report(result, options)
    for term in options.robust or ():
        sets = result.robust_interval(term, options.prob)
        print(f"\n{100 * options.prob:g}% sets for {term}, however weak the instruments:\n")
        print(sets.set_axis(levels_as_text(sets.index)).to_string(float_format="{:.4g}".format))
    if options.bootstrap is not None:
        _report_bootstrap(template, options)


def _check_fit_flags(
    options: Namespace, keywords: dict[str, Any], survey_flags: dict[str, Any]
) -> None:
    """Raise if a flag of `fit` does not suit the model, or lacks another flag that it needs."""
    template_class = MODELS[options.model]
    accepted = set(signature(template_class).parameters)
    if "survey" in accepted:
        accepted |= set(SURVEY_KEYWORDS)
    if unsuited := {*keywords, *survey_flags} - accepted:
        raise ValueError(f"{flag_of(min(unsuited))} does not apply to --model {options.model}.")
    if template_class in (pmq.JointALD, pmq.Tail) and "quantiles" not in keywords:
        raise ValueError(f"--model {options.model} needs --quantiles, such as 0.99.")
    if options.return_levels and template_class is not pmq.Tail:
        raise ValueError("--return-levels needs --model tail.")
    if options.replicates and not options.replicate_scale:
        raise ValueError("--replicates needs --replicate-scale, which the survey's manual gives.")
    if options.bootstrap_output and options.bootstrap is None:
        raise ValueError("--bootstrap-output applies to --bootstrap.")
    if options.scale != "formula" and not options.margins:
        raise ValueError("--scale applies to --margins. Coefficients are on the formula's scale.")
    _check_result_flags(options)


def _named_columns(keywords: dict[str, Any], survey_flags: dict[str, Any]) -> dict[str, str]:
    """The column that each flag names. A survey's flag may name several, as "psu 0" and "psu 1"."""
    arguments = keywords | cluster_arguments(keywords.get("cluster"))
    values = {keyword: arguments.get(keyword) for keyword in (*COLUMN_KEYWORDS, *DEPENDENCE)}
    for keyword, given in survey_flags.items():
        for position, value in enumerate(given if isinstance(given, list) else [given]):
            values[f"{keyword} {position}"] = value
    return {keyword: value for keyword, value in values.items() if isinstance(value, str)}


def _build_survey(survey_flags: dict[str, Any], weights: str | None) -> pmq.Survey:
    arguments = dict(survey_flags)
    scales = arguments.pop("replicate_scale", None)
    if scales:  # There is one scale for all the replicates, or one for each.
        arguments["scale"] = scales[0] if len(scales) == 1 else scales
    return pmq.Survey(**arguments, weights=weights)


def _require_features(template: Template, options: Namespace) -> None:
    """Raise before sampling if a flag asks for a result that this formula cannot give."""
    present = features_of(template._setup.method, template._setup.table.reader)
    for keyword, (feature, example) in REQUIRED_FEATURES.items():
        if getattr(options, keyword) and feature not in present:
            raise ValueError(f'{flag_of(keyword)} needs {feature}, as in "y ~ {example}".')


def _write_fit_files(result: pmq.Fit, options: Namespace) -> None:
    """Write the files that only the command `fit` offers."""
    if options.effects:
        outputs.write_table(result.effects(options.prob), options.effects)
    if options.spreads:
        outputs.write_table(result.effects(options.prob, kind="spread"), options.spreads)
    if options.margins:
        margins = result.marginal_effects(prob=options.prob, scale=options.scale)
        outputs.write_table(margins, options.margins)
    if options.smooths:
        outputs.write_plot(result.plot_smooths, options.prob, options.smooths)
    if options.return_levels:
        outputs.write_plot(result.plot_return_levels, options.prob, options.return_levels)


def _report_bootstrap(template: Template, options: Namespace) -> None:
    """Check the fit's standard errors by the bootstrap, and print the comparison."""
    sampler = "auto" if options.sampler == "nuts" else options.sampler
    comparison = template.bootstrap(
        options.bootstrap, prob=options.prob, random_seed=options.seed, sampler=sampler
    )
    if options.bootstrap_output:
        outputs.write_table(comparison, options.bootstrap_output)
    refits = options.bootstrap - comparison.attrs["failed"]
    units = comparison.attrs["units"]
    print(
        f"\nFrom {refits:,} refits to resampled {units}, with {100 * options.prob:g}% intervals:\n"
    )
    labelled = comparison.set_axis(levels_as_text(comparison.index))
    print(labelled.to_string(col_space=10, float_format="{:.3g}".format))


# The command `predict`


def predict(options: Namespace) -> None:
    """Answer a question about each row of a table from a saved fit, and write the answers."""
    _check_predict_flags(options)
    inputs = [options.table, options.fit, options.calibration]
    outputs.require_writable({"--output": options.output}, inputs)
    saved = pmq.load(options.fit, trust=options.trust)
    for warning in _relevant_warnings(saved, options):
        LOG.warning(
            "The fit had a warning (%s, %s). %s",
            warning.grade,
            warning.code,
            warning_in_flags(warning),
        )
    request = ColumnRequest.of_design(
        saved._design,
        limits=not options.latent,
        groups=options.effects,
        outcomes=options.cdf or options.backtest,
        paths=options.simulate is not None,
    )
    with open_table(Path(options.table), request, options) as data:
        outputs.write_table(_predictions(saved, data, options), options.output)


def _check_predict_flags(options: Namespace) -> None:
    """Raise if flags of `predict` contradict one another, or one of them would have no effect."""
    _require_probability(options.prob)
    wants_intervals = options.coverage is not None
    wants_draws = options.simulate is not None
    allows_unseen = options.unseen != "raise"
    has_switch = options.latent or allows_unseen or not options.monotone or not options.effects

    if options.calibration and not wants_intervals:
        raise ValueError("--calibration needs --coverage, such as 0.9.")
    if options.latent and wants_intervals:
        raise ValueError("--latent does not apply to --coverage.")
    if options.shortfall and (wants_intervals or wants_draws or options.cdf or options.backtest):
        raise ValueError("--shortfall goes with --quantiles alone.")
    if (options.shortfall or options.backtest) and has_switch:
        raise ValueError("--shortfall and --backtest take --scale, and no other switch of predict.")
    if options.seed is not None and not wants_draws:
        raise ValueError("--seed applies to --simulate.")
    if wants_draws and allows_unseen:
        raise ValueError("--unseen does not apply to --simulate.")
    if options.cdf and (allows_unseen or not options.effects):
        raise ValueError("--unseen and --no-effects do not apply to --cdf.")


def _relevant_warnings(saved: pmq.Fit, options: Namespace) -> list[pmq.QuantileWarning]:
    """The saved fit's warnings, without those about levels that the predictions do not use."""
    if options.quantiles is None or options.shortfall:
        return saved.warnings
    scale = Scale.named(options.scale, saved._design.response)
    tau = scale.levels(np.sort(as_levels(options.quantiles)))
    if not np.isin(tau, saved._layout.tau).all():  # Other levels are interpolated from them all.
        return saved.warnings
    terms = saved._layout.terms
    return about_columns(saved.warnings, tau, terms, terms, saved._terms.positions)


def _predictions(saved: pmq.Fit, data: Any, options: Namespace) -> Any:
    """Compute the table that the flags of `predict` ask for."""
    if options.cdf:
        scale = Scale.named(options.scale, saved._design.response)
        responses = scale.shown(saved._design.outcomes(data))
        centiles = saved.cdf(data, responses, scale=options.scale, latent=options.latent)
        return pd.DataFrame({"cdf": centiles}, data.index.rename("row"))
    if options.backtest:
        return saved.evaluate(data, scale=options.scale, tests=True)
    if options.shortfall:
        return saved.shortfall(data, options.quantiles, prob=options.prob, scale=options.scale)
    if options.simulate is not None:
        return _simulated_responses(saved, data, options)
    if options.coverage is not None:
        return _prediction_intervals(saved, data, options)
    return saved.predict(
        data,
        options.prob,
        options.monotone,
        quantiles=options.quantiles,
        scale=options.scale,
        latent=options.latent,
        effects=options.effects,
        unseen=options.unseen,
    )


def _simulated_responses(saved: pmq.Fit, data: Any, options: Namespace) -> pd.DataFrame:
    """Simulate new responses, as a table with a line for each row and draw."""
    draws = saved.simulate(
        data,
        options.simulate,
        random_seed=options.seed,
        scale=options.scale,
        latent=options.latent,
        effects=options.effects,
    )
    index = pd.MultiIndex.from_product([data.index, range(len(draws))], names=["row", "draw"])
    return pd.DataFrame({"response": draws.T.ravel()}, index)


def _prediction_intervals(saved: pmq.Fit, data: Any, options: Namespace) -> pd.DataFrame:
    """Compute intervals for new responses, which are conformal if --calibration names a table."""
    with ExitStack() as stack:
        calibration = None
        if options.calibration:
            request = ColumnRequest.of_design(
                saved._design, limits=True, groups=options.effects, outcomes=True
            )
            calibration = stack.enter_context(
                open_table(Path(options.calibration), request, options)
            )
        intervals = saved.predict_interval(
            data,
            options.coverage,
            calibration=calibration,
            scale=options.scale,
            effects=options.effects,
            unseen=options.unseen,
        )
    return intervals.rename_axis("row")


# The commands `population`, `pool` and `demo`


def population(options: Namespace) -> None:
    """Report an effect, a decomposition or a counterfactual for a population's quantiles."""
    wants_effects = options.effect or options.all_effects
    if options.among and not wants_effects:
        raise ValueError("--among applies to --effect.")
    if options.reference is not None and not options.decompose:
        raise ValueError("--reference applies to --decompose.")
    if options.detailed and not options.decompose:
        raise ValueError("--detailed applies to --decompose.")
    if options.paired is not None and not options.table:
        raise ValueError("--paired applies to --counterfactual.")
    if not options.table:
        refuse_reading_flags(options, "a saved fit", allowed=set())
    _check_result_flags(options)
    outputs.require_writable(_result_paths(options), inputs=[options.fit, options.table])

    saved = pmq.load(options.fit, trust=options.trust)
    shared = {"quantiles": options.quantiles, "scale": options.scale}
    with _warnings_left_to_report():
        if options.table:
            request = ColumnRequest.of_design(
                saved._design, limits=True, groups=True, outcomes=True
            )
            with open_table(Path(options.table), request, options) as data:
                result = saved.counterfactual(data, paired=options.paired, **shared)
        elif wants_effects:
            among = options.among or "all"
            result = saved.population_effects(options.effect, among=among, **shared)
        else:
            result = saved.decompose(
                options.decompose, reference=options.reference, detailed=options.detailed, **shared
            )
    _report(result, options)


def pool(options: Namespace) -> None:
    """Combine saved fits, one for each imputed table, by Rubin's rules, and report the result."""
    _check_result_flags(options)
    output_paths = _result_paths(options) | {"--save": options.save}
    outputs.require_writable(output_paths, inputs=options.fits)
    fits = [pmq.load(path, trust=options.trust) for path in options.fits]
    _report(pmq.pool(fits), options)


def demo(options: Namespace) -> None:
    """Fit the bundled Engel data, and print the fit with one contrast."""
    print("Food spending and income of 235 Belgian households (Engel, 1857).\n")
    result = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.1, 0.5, 0.9]).fit(random_seed=1)
    gap = result.contrast({(0.9, "income"): 1, (0.1, "income"): -1})
    print(result)
    print(
        f"\nThe slope at level 0.9 exceeds that at 0.1 by {gap['estimate']:.3f} "
        f"(95% interval {gap['lower']:.3f} to {gap['upper']:.3f})."
    )


# Reporting estimates, which `fit`, `population` and `pool` share


def _check_result_flags(options: Namespace) -> None:
    """Raise if a flag for results is invalid, or lacks the flag that it modifies."""
    _require_probability(options.prob)
    if options.hypothesis != "zero" and not options.test:
        raise ValueError("--hypothesis applies to --test.")
    if options.along and not options.plot:
        raise ValueError("--along applies to --plot.")
    style = _paper_style(options)
    if style and not options.paper:
        flag = flag_of(min(style)).replace("labels", "label")
        raise ValueError(f"{flag} applies to --table.")


def _result_paths(options: Namespace) -> dict[str, str | None]:
    """The path that was given to each flag which writes estimates, or None."""
    return {"--summary": options.summary, "--plot": options.plot, "--table": options.paper}


def _paper_style(options: Namespace) -> dict[str, Any]:
    """The keywords for `pmq.table` that were given as flags."""
    style = _given_flags(options, PAPER_KEYWORDS)
    if "labels" in style:
        style["labels"] = dict(style["labels"])
    return style


def _report(result: pmq.Estimates, options: Namespace) -> None:
    """Write the requested files and print the estimates, even if writing a file fails."""
    report = result._report._replace(warnings=list(map(warning_in_flags, result.warnings)))
    summary = result.summary(
        options.prob, simultaneous=options.simultaneous, p_values=options.p_values
    )
    if options.simultaneous:
        method = f"{report.intervals.method}; simultaneous over the levels"
        report = report._replace(intervals=report.intervals._replace(method=method))
    try:
        if isinstance(result, pmq.Fit) and options.save:
            result.save(options.save)
        if options.summary:
            outputs.write_summary(summary, report, options.prob, options.summary)
        if options.paper:
            outputs.write_paper(result, options.paper, **_paper_style(options))
        if options.plot:
            plot = partial(result.plot, simultaneous=options.simultaneous, along=options.along)
            outputs.write_plot(plot, options.prob, options.plot)
        if options.command == "fit" and isinstance(result, pmq.Fit):
            _write_fit_files(result, options)
    finally:
        print(report.text(summary, options.prob))
    for term in options.test or ():
        statistic, p_value = result.test(term, options.hypothesis)
        claim = f"That {term} is {options.hypothesis} at every level"
        shown = "under 0.0001" if p_value < 0.0001 else f"{p_value:.4f}"
        print(f"\n{claim}: statistic {statistic:.2f}, p-value {shown}")


def _given_flags(options: Namespace, keywords: Iterable[str]) -> dict[str, Any]:
    """The values of those of these flags that the user gave."""
    values = {keyword: getattr(options, keyword) for keyword in keywords}
    return {keyword: value for keyword, value in values.items() if value is not None}


def _require_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"--prob must lie strictly between 0 and 1, such as 0.95, not {prob:g}.")


# The terminal


def _treat_ascii_locale_as_utf8(options: Namespace) -> None:
    """Use UTF-8 for the arguments and the output if the locale knows only ASCII."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_ascii = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if is_ascii else None, errors="backslashreplace")
    for keyword in TEXT_ARGUMENTS & set(vars(options)):
        setattr(options, keyword, _as_utf8(getattr(options, keyword)))


def _as_utf8(argument: Any) -> Any:
    """Decode as UTF-8 any bytes of an argument that Python could not decode in the locale."""
    if isinstance(argument, list):
        return list(map(_as_utf8, argument))
    if isinstance(argument, str):
        return argument.encode(errors="surrogateescape").decode(errors="replace")
    return argument


@contextmanager
def _warnings_left_to_report() -> Iterator[None]:
    """Silence the library's warnings, since the printed result will list them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)
        yield


@contextmanager
def _notices_on_stderr() -> Iterator[None]:
    """Print progress, notices about a file and warnings on standard error, one line each."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        LOG.warning("warning: %s", in_flags(str(message)))

    previous_level = LOG.level
    previous_propagate = LOG.propagate
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("pymc-quantile: %(message)s"))
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    LOG.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", pmq.QuantileWarning)
            warnings.showwarning = show_warning
            yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(previous_level)
        LOG.propagate = previous_propagate
