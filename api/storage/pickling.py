"""Pickling fits, and models that are not yet fitted, such as `pmq.ALD(formula, data)`.

A formula may call the user's own functions, even lambdas, which plain `pickle` refuses. So an
object's attributes are packed by cloudpickle into bytes, which any pickler can then carry. Values
that a `cached_property` can compute again are left out.
"""

import io
import pickle
from functools import cache, cached_property
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    """A cloudpickle pickler that leaves out the cached properties of the library's objects."""

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if isinstance(value, Portable):
            # The object exists before its attributes, so a function among them may refer to it.
            return object.__new__, (kind,), value._state()
        has_own_reducer = kind.__reduce__ is not object.__reduce__
        if _cached_names(kind) and not has_own_reducer:
            return object.__new__, (kind,), uncached(value)
        return super().reducer_override(value)


class Portable:
    """A base class for fits and unfitted models, so that they pickle with any function they use."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (packed(self),)

    def _state(self) -> dict[str, Any]:
        """The attributes to pickle, which are all but the cached ones."""
        return uncached(self)


def packed(value: Any) -> bytes:
    """Pickle a value, with any lambdas, modules and PyMC models. `pickle.loads` reads it back."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def uncached(value: Any) -> dict[str, Any]:
    """An object's attributes, without those that a `cached_property` can compute again."""
    cached = _cached_names(value.__class__)
    return {name: part for name, part in vars(value).items() if name not in cached}


@cache
def _cached_names(kind: Any) -> frozenset[str]:
    """The names of the cached properties that a class has from this library's own classes."""
    bases = (base for base in kind.__mro__ if str(base.__module__).startswith("pymc_quantile"))
    members = (member for base in bases for member in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))
