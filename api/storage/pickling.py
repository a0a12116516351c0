"""Fits and templates as pickles, with the user's own functions and without any cache."""

import io
from functools import cache, cached_property
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    """It takes lambdas, modules and PyMC models, which `pickle` refuses."""

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if _cached_names(kind) and not isinstance(value, Portable):
            return object.__new__, (kind,), _uncached(value)
        return super().reducer_override(value)


class Portable:
    """A base for what users pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), packed(self._state()))

    def _state(self) -> dict[str, Any]:
        """Its attributes, less those that it can compute again."""
        return _uncached(self)


def packed(value: Any) -> bytes:
    """For `pickle.loads`."""
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _restored(kind: Any, state: bytes) -> Any:
    found: Any = object.__new__(kind)
    found.__dict__.update(cloudpickle.loads(state))
    return found


def _uncached(value: Any) -> dict[str, Any]:
    cached = _cached_names(value.__class__)
    return {name: part for name, part in vars(value).items() if name not in cached}


@cache
def _cached_names(kind: Any) -> frozenset[str]:
    ours = (base for base in kind.__mro__ if str(base.__module__).startswith("pymc_quantile"))
    members = (pair for base in ours for pair in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))
