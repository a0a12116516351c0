"""The names that an estimator's formula may use: those of the line that made the estimator.

A pipeline or a search fits it from elsewhere, where `scale` may be another function.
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

GO_BETWEENS = {"sklearn", "joblib"}
LONGEST = 1000  # A longer array is data that shares a column's name, and no list of knots.


class Home(NamedTuple):
    names: Mapping[str, Any]

    @classmethod
    def here(cls) -> Home:
        return cls(names_in(caller(GO_BETWEENS)[0]))

    def namespace(self) -> Mapping[str, Any]:
        """With the names of the line that now calls, unless that is in an installed library."""
        frame = caller(GO_BETWEENS)[0]
        installed = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
        later = {} if frame.f_code.co_filename.startswith(installed) else names_in(frame)
        return ChainMap(self.names, later)  # type: ignore[arg-type]

    def packed(self, formula: Any) -> bytes:
        """Only what this formula names. Of the rest, any namesake of a transform will raise."""
        words = set(re.findall(r"[^\W\d]\w*", str(formula)))
        kept = {k: v for k, v in self.names.items() if k in words and _is_small(v)}
        ours = VOCABULARY.functions
        for name, value in self.names.items():
            known = name in ours or hasattr(builtins, name)
            if (
                known
                and name not in kept
                and callable(value)
                and overrides(name, value, True, ours)
            ):
                kept[name] = _left_behind
        return packed({name: value for name, value in kept.items() if _can_pack(value)})

    @classmethod
    def unpacked(cls, state: bytes) -> Home:
        return cls(pickle.loads(state))


def _is_small(value: Any) -> bool:
    size = getattr(value, "size", 0) if not isinstance(value, list | tuple) else len(value)
    return not isinstance(size, int) or size <= LONGEST


def _can_pack(value: Any) -> bool:
    """A variable may share a column's name by chance, and be an open file."""
    try:
        packed(value)
    except Exception:
        if callable(value):
            raise
        return False
    return True


def _left_behind(*_: Any, **__: Any) -> Any:
    raise ValueError(
        "It names a function of yours that was left behind when the estimator was pickled, since "
        "its formula did not use it then. Make an estimator for each formula, or use n_jobs=1."
    )
