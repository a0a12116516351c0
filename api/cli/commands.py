"""What each command does."""

import codecs
import gc
import io
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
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
from pymc_quantile.cli.options import DESIGN, KEYWORDS, PAPER, PRIORS, flag_of, parse
from pymc_quantile.cli.readers.files import allow, opened
from pymc_quantile.cli.readers.request import Request
from pymc_quantile.engine.data.dependence import DEPENDENCE, cluster_arguments
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.wording import LOG
from pymc_quantile.fitting.compatibility import GROUPS, INSTRUMENTS, SMOOTH
from pymc_quantile.fitting.table import features_of
from pymc_quantile.inference.withheld import about_columns
from pymc_quantile.prediction.scale import Scale
from pymc_quantile.templates.template import Template
from pymc_quantile.templates.zoo import MODELS

PER_ROW = ("lower", "upper", "event", "weights", "frequency", "cluster", "time")
NEEDS = dict.fromkeys(["--effects", "--spreads"], (GROUPS, "x + (1 | g)")) | {
    "--smooths": (SMOOTH, "s(x)"),
    "--robust": (INSTRUMENTS, "x + [d ~ z]"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. An error is one line on standard error, with a nonzero exit status."""
    if argv is None:  # The process is ours, so its modules need never be searched for garbage.
        gc.freeze()
    options = parse(sys.argv[1:] if argv is None else argv)
    _speak_unicode(options)
    try:
        with _notices():
            commands = {each.__name__: each for each in (fit, predict, population, pool, demo)}
            commands[options.command](options)
            sys.stdout.flush()
    except BrokenPipeError:  # A reader such as `head` has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        # Spaces within a line stay, since they may be all that tells two labels apart.
        lines = in_flags(str(error) or repr(error)).splitlines()
        print("pymc-quantile: error:", *filter(None, map(str.strip, lines)), file=sys.stderr)
        return 1
    return 0


def fit(options: Namespace) -> None:
    template = MODELS[options.model]
    keywords = {key: value for key, value in vars(options).items() if key in KEYWORDS}
    design = {key: value for key in DESIGN if (value := getattr(options, key)) is not None}
    taken = {*signature(template).parameters}
    if unsuited := {*keywords, *design} - taken - (set(DESIGN) if "survey" in taken else set()):
        raise ValueError(f"{flag_of(min(unsuited))} does not apply to --model {options.model}.")
    if template in (pmq.JointALD, pmq.Tail) and "quantiles" not in keywords:
        raise ValueError(f"--model {options.model} needs --quantiles, such as 0.99.")
    if options.return_levels and template is not pmq.Tail:
        raise ValueError("--return-levels needs --model tail.")
    if "prior" in keywords:
        keywords["prior"] = PRIORS[keywords["prior"]]()
    wanted = _result_files(options) | {"--save": options.save}
    wanted |= {"--effects": options.effects, "--smooths": options.smooths}
    wanted |= {"--margins": options.margins}
    wanted |= {"--spreads": options.spreads, "--bootstrap-output": options.bootstrap_output}
    wanted["--return-levels"] = options.return_levels
    if options.bootstrap_output and options.bootstrap is None:
        raise ValueError("--bootstrap-output applies to --bootstrap.")
    if options.scale != "formula" and not options.margins:
        raise ValueError("--scale applies to --margins. Coefficients are on the formula's scale.")
    outputs.require_writable(wanted, [options.table])

    per_row = keywords | cluster_arguments(keywords.get("cluster"))
    columns = {k: per_row[k] for k in (*PER_ROW, *DEPENDENCE) if isinstance(per_row.get(k), str)}
    if design:
        columns |= _survey_columns(design)
        keywords["survey"] = _survey(design, keywords.pop("weights", None))
    request = Request.of_formula(options.formula, columns)
    with opened(Path(options.table), request, options) as data, warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)  # The printed fit shows them.
        built = template(options.formula, data, **keywords)
        present = features_of(built._setup.method, built._setup.table.reader)
        for flag, (feature, example) in NEEDS.items():
            if vars(options)[flag[2:]] and feature not in present:
                raise ValueError(f'{flag} needs {feature}, as in "y ~ {example}".')
        result = built.fit(options.draws, options.chains, options.sampler, options.seed)
    _report(result, options)
    for term in options.robust or ():
        found = result.robust_interval(term, options.prob).to_string(float_format="{:.4g}".format)
        print(
            f"\n{100 * options.prob:g}% sets for {term}, however weak the instruments:\n\n{found}"
        )
    if options.bootstrap is not None:
        _check_errors(built, options)


def _survey_columns(design: dict[str, Any]) -> dict[str, str]:
    """Each column that a flag of the survey names, by that flag's keyword and its place there."""
    return {
        f"{keyword} {place}": name
        for keyword, given in design.items()
        for place, name in enumerate(given if isinstance(given, list) else [given])
        if isinstance(name, str)
    }


def _survey(design: dict[str, Any], weights: str | None) -> pmq.Survey:
    scale = design.pop("replicate_scale", None)
    if "replicates" in design and not scale:
        raise ValueError("--replicates needs --replicate-scale, which the survey's manual gives.")
    return pmq.Survey(**design, weights=weights, scale=scale and (scale if scale[1:] else scale[0]))


def pool(options: Namespace) -> None:
    outputs.require_writable(_result_files(options) | {"--save": options.save}, options.fits)
    _report(pmq.pool([pmq.load(path, trust=options.trust) for path in options.fits]), options)


def population(options: Namespace) -> None:
    if options.among and not options.effect:
        raise ValueError("--among applies to --effect.")
    if options.reference is not None and not options.decompose:
        raise ValueError("--reference applies to --decompose.")
    if options.paired is not None and not options.table:
        raise ValueError("--paired applies to --counterfactual.")
    if not options.table:
        allow(options, "a saved fit")
    outputs.require_writable(_result_files(options), [*filter(None, [options.fit, options.table])])
    saved = pmq.load(options.fit, trust=options.trust)
    shared = {"quantiles": options.quantiles, "scale": options.scale}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)  # The printed result shows them.
        if options.table:
            request = Request.of_design(saved._design, censored=True, grouped=True, outcomes=True)
            with opened(Path(options.table), request, options) as data:
                found = saved.counterfactual(data, paired=options.paired, **shared)
        elif options.effect:
            found = saved.population_effects(options.effect, among=options.among or "all", **shared)
        else:
            found = saved.decompose(options.decompose, reference=options.reference, **shared)
    _report(found, options)


def _result_files(options: Namespace) -> dict[str, str | None]:
    """Those that any estimates may be written to, once the flags for them are checked."""
    _require_probability(options.prob)
    if options.hypothesis != "zero" and not options.test:
        raise ValueError("--hypothesis applies to --test.")
    if not options.paper and (given := _style(options)):
        raise ValueError(f"{flag_of(min(given)).replace('labels', 'label')} applies to --table.")
    return {"--summary": options.summary, "--plot": options.plot, "--table": options.paper}


def _style(options: Namespace) -> dict[str, Any]:
    given = {key: value for key in PAPER if (value := getattr(options, key)) is not None}
    return {key: dict(value) if key == "labels" else value for key, value in given.items()}


def _report(result: pmq.Estimates, options: Namespace) -> None:
    """Write the files, and print the result even if one of them fails."""
    report = result._report._replace(warnings=list(map(warning_in_flags, result.warnings)))
    flags = {"simultaneous": options.simultaneous, "p_values": options.p_values}
    summary = result.summary(options.prob, **flags)
    if options.simultaneous:
        method = f"{report.intervals.method}; simultaneous over the levels"
        report = report._replace(intervals=report.intervals._replace(method=method))
    try:
        if isinstance(result, pmq.Fit) and options.save:
            result.save(options.save)
        if options.summary:
            outputs.write_summary(summary, report, options.prob, options.summary)
        if options.paper:
            outputs.write_paper(result, options.paper, **_style(options))
        if options.plot:
            plot = partial(result.plot, simultaneous=options.simultaneous)
            outputs.write_plot(plot, options.prob, options.plot)
        if options.command == "fit" and isinstance(result, pmq.Fit):
            _write_others(result, options)
    finally:
        print(report.text(summary, options.prob))
    for term in options.test or ():
        statistic, p_value = result.test(term, options.hypothesis)
        claim = f"That {term} is {options.hypothesis} at every level"
        print(f"\n{claim}: statistic {statistic:.2f}, p-value {p_value:.4f}")


def _check_errors(template: Template, options: Namespace) -> None:
    sampler = "auto" if options.sampler == "nuts" else options.sampler
    found = template.bootstrap(
        options.bootstrap, prob=options.prob, random_seed=options.seed, sampler=sampler
    )
    if options.bootstrap_output:
        outputs.write_table(found, options.bootstrap_output)
    refits, units = options.bootstrap - found.attrs["failed"], found.attrs["units"]
    print(
        f"\nFrom {refits:,} refits to resampled {units}, with {100 * options.prob:g}% intervals:\n"
    )
    print(found.to_string(col_space=10, float_format="{:.3g}".format))


def _write_others(result: pmq.Fit, options: Namespace) -> None:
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


def predict(options: Namespace) -> None:
    _require_probability(options.prob)
    if options.calibration and options.coverage is None:
        raise ValueError("--calibration needs --coverage, such as 0.9.")
    if options.latent and options.coverage is not None:
        raise ValueError("--latent does not apply to --coverage.")
    others = options.coverage is not None or options.simulate is not None or options.cdf
    if options.shortfall and (others or options.backtest):
        raise ValueError("--shortfall goes with --quantiles alone.")
    if (options.shortfall or options.backtest) and (
        options.latent or not options.monotone or options.unseen != "raise" or not options.effects
    ):
        raise ValueError("--shortfall and --backtest take --scale, and no other switch of predict.")
    if options.simulate is None and options.seed is not None:
        raise ValueError("--seed applies to --simulate.")
    if options.simulate is not None and options.unseen != "raise":
        raise ValueError("--unseen does not apply to --simulate.")
    if options.cdf and (options.unseen != "raise" or not options.effects):
        raise ValueError("--unseen and --no-effects do not apply to --cdf.")
    inputs = [options.table, options.fit, *filter(None, [options.calibration])]
    outputs.require_writable({"--output": options.output}, inputs)
    saved = pmq.load(options.fit, trust=options.trust)
    for warning in _about_levels(saved, options):
        LOG.warning(
            "The fit had a warning (%s, %s). %s",
            warning.grade,
            warning.code,
            warning_in_flags(warning),
        )
    outcomes = options.cdf or options.backtest
    request = Request.of_design(saved._design, not options.latent, options.effects, outcomes)
    with opened(Path(options.table), request, options) as data:
        outputs.write_table(_predicted(saved, data, options), options.output)


def _about_levels(saved: pmq.Fit, options: Namespace) -> list[pmq.QuantileWarning]:
    """The fit's warnings, less those about levels that the output does not rest on."""
    if options.quantiles is None or options.shortfall:
        return saved.warnings
    scale = Scale.named(options.scale, saved._design.response)
    tau, terms = scale.levels(np.sort(as_levels(options.quantiles))), saved._layout.terms
    if not np.isin(tau, saved._layout.tau).all():
        return saved.warnings
    return about_columns(saved.warnings, tau, terms, terms, saved._terms.positions)


def _predicted(saved: pmq.Fit, data: Any, options: Namespace) -> Any:
    shared = {"scale": options.scale, "effects": options.effects, "unseen": options.unseen}
    if options.cdf:
        scale = Scale.named(options.scale, saved._design.response)
        y = saved._design.outcomes(data)
        below = saved.cdf(data, scale.shown(y), scale=options.scale, latent=options.latent)
        return pd.DataFrame({"cdf": below}, data.index.rename("row"))
    if options.backtest:
        return saved.evaluate(data, scale=options.scale, tests=True)
    if options.shortfall:
        return saved.shortfall(data, options.quantiles, prob=options.prob, scale=options.scale)
    if options.simulate is not None:
        settings = {"scale": options.scale, "latent": options.latent, "effects": options.effects}
        drawn = saved.simulate(data, options.simulate, random_seed=options.seed, **settings)
        index = pd.MultiIndex.from_product([data.index, range(len(drawn))], names=["row", "draw"])
        return pd.DataFrame({"response": drawn.T.ravel()}, index)
    if options.coverage is None:
        shared |= {"latent": options.latent, "quantiles": options.quantiles}
        return saved.predict(data, options.prob, options.monotone, **shared)
    with ExitStack() as stack:
        if options.calibration:
            request = Request.of_design(saved._design, True, options.effects, outcomes=True)
            table = opened(Path(options.calibration), request, options)
            shared["calibration"] = stack.enter_context(table)
        return saved.predict_interval(data, options.coverage, **shared).rename_axis("row")


def demo(options: Namespace) -> None:
    print("Food spending and income of 235 Belgian households (Engel, 1857).\n")
    fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.1, 0.5, 0.9]).fit(random_seed=1)
    gap = fit.contrast({(0.9, "income"): 1, (0.1, "income"): -1})
    print(fit)
    print(
        f"\nThe slope at level 0.9 exceeds that at 0.1 by {gap['estimate']:.3f} "
        f"(95% interval {gap['lower']:.3f} to {gap['upper']:.3f})."
    )


def _speak_unicode(options: Namespace) -> None:
    """A locale that knows only ASCII is taken to mean UTF-8, in arguments and in output."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            plain = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if plain else None, errors="backslashreplace")

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(decoded, value))
        if not isinstance(value, str):
            return value
        return value.encode(errors="surrogateescape").decode(errors="replace")

    texts = {
        "formula",
        "na",
        "sheet",
        "test",
        "robust",
        "effect",
        "decompose",
        "reference",
        *PER_ROW,
    }
    for key in (texts | {*DESIGN, *PAPER}) & set(vars(options)):
        setattr(options, key, decoded(getattr(options, key)))


def _require_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"--prob must lie strictly between 0 and 1, such as 0.95, not {prob:g}.")


@contextmanager
def _notices() -> Iterator[None]:
    """Passes, guesses about a file, and warnings go to standard error, a line each."""
    handler, before = logging.StreamHandler(), (LOG.level, LOG.propagate)
    handler.setFormatter(logging.Formatter("pymc-quantile: %(message)s"))
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    LOG.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", pmq.QuantileWarning)
            warnings.showwarning = lambda message, *_, **__: LOG.warning(
                "warning: %s", in_flags(str(message))
            )
            yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(before[0])
        LOG.propagate = before[1]
