"""Fits and templates as pickles, with the user's own functions and without any cache."""

import io
from functools import cache, cached_property
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    """It takes lambdas, modules and PyMC models, which `pickle` refuses."""

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        has_own_reducer = kind.__reduce__ is not object.__reduce__
        if _cached_names(kind) and not has_own_reducer:
            return object.__new__, (kind,), uncached(value)
        return super().reducer_override(value)


class Portable:
    """A base class for templates, which lets them be pickled with any function that they use."""

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(type(self), self._state())

    def _state(self) -> dict[str, Any]:
        """Its attributes, less those that it can compute again."""
        return uncached(self)


def reduced(kind: type, state: dict[str, Any]) -> tuple[Any, ...]:
    """The result of `__reduce__` for an object of this class that has these attributes."""
    return _restored, (kind, packed(state))


def packed(value: Any) -> bytes:
    """For `pickle.loads`."""
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _restored(kind: Any, state: bytes) -> Any:
    found: Any = object.__new__(kind)
    found.__dict__.update(cloudpickle.loads(state))
    return found


def uncached(value: Any) -> dict[str, Any]:
    """An object's attributes, without those that a `cached_property` can compute again."""
    cached = _cached_names(value.__class__)
    return {name: part for name, part in vars(value).items() if name not in cached}


@cache
def _cached_names(kind: Any) -> frozenset[str]:
    ours = (base for base in kind.__mro__ if str(base.__module__).startswith("pymc_quantile"))
    members = (pair for base in ours for pair in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))
