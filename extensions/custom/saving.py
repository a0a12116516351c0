"""What a saved file holds of a `Custom` fit, beyond what it holds of any fit.

That is the model's rows, so that `build` can make it again, and its signature, by which a wrong
`build` is noticed. `build` itself is kept as a pickle, which is opened only if the file is trusted.
The keys below are part of the file format.
"""

import pickle
import sys
from os import PathLike
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.extensions.custom.columns import Build, ColumnDesign
from pymc_quantile.extensions.custom.contents import FitContents
from pymc_quantile.extensions.custom.model import CustomModel, ModelRows
from pymc_quantile.extensions.custom.terms import PercentileLayout
from pymc_quantile.inference.layout import FittedRows
from pymc_quantile.storage import netcdf, pickling

# A pickled function holds bytecode, which another version of Python cannot safely run.
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def write(path: str | PathLike[str], fit: FitContents) -> None:
    """Save a fit, as `Fit.save` does."""
    custom = {
        "rows": fit.model.rows._asdict(),
        "subjects": fit.design.subjects,
        "sampling": fit.design.sampling.sources,
        "variables": fit.variables,
        "signature": fit.signature,
        "code": fit.saved_code if fit.model.build is None else _code_of(fit.model.build),
    }
    rows = FittedRows(None, fit.labels)
    saved = netcdf.Saved(fit.groups, fit.layout, fit.design, rows, fit.report, None, None, custom)
    netcdf.write(path, saved)


def restored(saved: netcdf.Saved, build: Build | None, trust: bool) -> FitContents:
    """The contents of a saved fit. Raises if `build` makes another model than was fitted."""
    custom: Any = saved.custom
    if build is None and trust:
        build = _function_in(custom["code"])
    elif build is not None and not callable(build):
        raise TypeError("build must be the function that was given to Custom.")
    rows = ModelRows(**custom["rows"])
    design = ColumnDesign.extending(
        saved.design,
        sampling=SamplingDesign(custom["sampling"]),
        roles=rows.roles,
        labels=rows.labels,
        subjects=custom["subjects"],
    )
    contents = FitContents(
        saved.groups,
        PercentileLayout(*saved.layout),
        design,
        saved.rows.labels,
        saved.report,
        CustomModel(build, rows),
        custom["variables"],
        custom["signature"],
        saved_code=custom["code"],
    )
    if build is not None:
        _ = contents.row_draws  # Making them checks the signature.
    return contents


def _code_of(build: Build) -> tuple[str, Array] | None:
    """The version of Python and the pickled function, or None if it cannot be pickled."""
    try:
        return PYTHON, np.frombuffer(pickling.packed(build), np.uint8)
    except Exception:  # It may refer to anything, such as an open file.
        return None


def _function_in(code: tuple[str, Array] | None) -> Build:
    """Unpickle a saved `build`, which can run any code."""
    remedy = "Pass the function again, as in pmq.load(path, build=build)."
    if code is None:
        raise ValueError(f"This fit's build could not be pickled, so the file lacks it. {remedy}")
    version, state = code
    if version != PYTHON:
        raise ValueError(f"This fit's build was saved by Python {version}, not {PYTHON}. {remedy}")
    try:
        return pickle.loads(state.tobytes())
    except (ImportError, AttributeError) as error:
        raise ValueError(f"This fit's build cannot be found here: {error}. {remedy}") from None
