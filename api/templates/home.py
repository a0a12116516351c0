"""The user's functions and constants that the formula of a `QuantileRegressor` may name.

They are those that were visible on the line that made the estimator, which is called its home. A
pipeline or a grid search calls `fit` from elsewhere, where a name such as `scale` may mean another
function. It may also pickle the estimator, so the names must be able to travel with it.
"""

from __future__ import annotations

import builtins
import pickle
import re
import sysconfig
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, NamedTuple

from pymc_quantile.engine.caller import caller, names_in
from pymc_quantile.engine.formula.transforms import overrides
from pymc_quantile.formulas import VOCABULARY
from pymc_quantile.storage.pickling import packed

# The caller that matters is the user's code, so stack frames in these packages are skipped.
SKIPPED_PACKAGES = {"sklearn", "joblib"}
# An array longer than this is no list of knots, but data that happens to share a column's name.
MAX_CONSTANT_SIZE = 1000


class Home(NamedTuple):
    """The variables that were visible where an estimator was made, by name."""

    names: Mapping[str, Any]

    @classmethod
    def here(cls) -> Home:
        """The variables of the user's line that is now running."""
        return cls(names_in(caller(SKIPPED_PACKAGES)[0]))

    def namespace(self) -> Mapping[str, Any]:
        """The names for a formula: those of the home first, and then those of the current caller.

        The current caller's are left out if it is an installed library, and so not the user's code.
        """
        frame = caller(SKIPPED_PACKAGES)[0]
        libraries = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
        current = {} if frame.f_code.co_filename.startswith(libraries) else names_in(frame)
        return ChainMap(self.names, current)  # type: ignore[arg-type]

    def packed(self, formula: Any) -> bytes:
        """Pickle only the variables that this formula names.

        The formula may be changed after unpickling, to one that calls a function of the user's
        which was left out. If that function shares its name with a transform or a builtin, the
        wrong one would run unnoticed. So it is replaced by one that raises.
        """
        words = set(re.findall(r"[^\W\d]\w*", str(formula)))
        needed = {
            name: value for name, value in self.names.items() if name in words and _is_small(value)
        }
        transforms = VOCABULARY.functions
        for name, value in self.names.items():
            has_namesake = name in transforms or hasattr(builtins, name)
            is_left_out = name not in needed and callable(value)
            if has_namesake and is_left_out and overrides(name, value, True, transforms):
                needed[name] = _left_behind
        return packed({name: value for name, value in needed.items() if _can_pack(value)})

    @classmethod
    def unpacked(cls, state: bytes) -> Home:
        return cls(pickle.loads(state))


def _is_small(value: Any) -> bool:
    """Whether a value is small enough to be a constant of a formula, and not a column of data."""
    size = len(value) if isinstance(value, list | tuple) else getattr(value, "size", 0)
    return not isinstance(size, int) or size <= MAX_CONSTANT_SIZE


def _can_pack(value: Any) -> bool:
    """Whether a value can be pickled. A function that cannot raises, since the formula needs it.

    Another variable, such as an open file, may only share a column's name by chance.
    """
    try:
        packed(value)
    except Exception:
        if callable(value):
            raise
        return False
    return True


def _left_behind(*_: Any, **__: Any) -> Any:
    """Stand in for a user's function that was not pickled with the estimator."""
    raise ValueError(
        "It names a function of yours that was left behind when the estimator was pickled, since "
        "its formula did not use it then. Make an estimator for each formula, or use n_jobs=1."
    )
