"""Decides when two values are the same label of a category, a group, a cluster or a panel's unit.

A number is the same label in any type, so 2003, 2003.0 and "2003" all match. Whole numbers are
never compared as floats, in which long ids would merge. Text in new data may also match a fitted
label that differs only in spacing or letter case.

"Codes" are integers from zero that number the distinct labels, with one code for each row.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array

MAX_EXACT_INTEGER = 2**53  # A float64 holds every whole number up to this one.

# These characters look like an ordinary space.
UNUSUAL_SPACES = re.compile(
    "[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{FIGURE SPACE}]"
)
# These characters cannot be seen at all.
INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{SOFT HYPHEN}"
WITHOUT_INVISIBLE = str.maketrans("", "", INVISIBLE)

# This matches a whole number as text, such as "12" or "12.0".
WHOLE_TEXT = re.compile(r"(-?[0-9]+)(\.0*)?")
# This matches the "[T.2.0]" in a dummy's name. The letter depends on the contrast, and may be
# absent.
WHOLE_IN_BRACKETS = re.compile(r"(\[(?:[A-Z]\.)?-?[0-9]+)\.0\]")

# Letter case matters in genotypes, such as AA, Aa or AaBb, and in generated ids, such as x7Qb.
GENOTYPE = re.compile(r"(?:([a-z])/?\1)+", re.IGNORECASE)
GENERATED_ID = re.compile(r"(?=\S*[0-9])\S*[a-z][0-9]*[A-Z]\S*")
# A column holds generated ids if more than this share of its labels match `GENERATED_ID`. Random
# ids of only four letters and digits already do so.
MIN_GENERATED_SHARE = 0.1

# This matches a code such as the seat 12F, whose letter is not a unit of measurement.
LETTERED_CODE = re.compile(r"[0-9]+[A-Za-z]")
# This matches a number, with any currency before it and any unit after it.
QUANTITY = re.compile(
    r"[-+]?(?P<before>[A-Z]{0,2}[$¢-¥\u20a0-\u20bf]|[A-Z]{3}(?= ))? ?"
    r"[-+]?[.,]?[0-9]+(?:[.,' ][0-9]+)*(?:[eE][-+]?[0-9]+)? ?"
    r"(?P<after>(?:[^\W\d_]|[$¢-¥\u20a0-\u20bf%°])(?:[^\W\d_]|[$/.])*)?"
)


def spelled(label: Any) -> str:
    """A label as text. A whole number is written without a decimal point, so 2.0 gives "2"."""
    if isinstance(label, Number) and not isinstance(label, bool):
        value = number(label)
        if value is not None:
            return str(value)
    return str(label)


def with_whole_labels(names: Iterable[str]) -> list[str]:
    """Respell the names of dummy columns, so that `C(k)[T.2.0]` becomes `C(k)[T.2]`.

    Two fits then agree on a name whether their tables held the category as integers or as floats.
    Names that would become equal, as those of the codes "250" and "250.0" would, stay as they are.
    """
    names = list(names)
    respelled = [WHOLE_IN_BRACKETS.sub(r"\1]", name) for name in names]
    counts = Counter(respelled)
    return [new if counts[new] == 1 else old for old, new in zip(names, respelled, strict=True)]


def number(label: Any) -> int | float | None:
    """A label's numeric value, as an exact int if it is whole. None if it is no finite number."""
    with suppress(ArithmeticError, TypeError, ValueError):
        value = Decimal(label) if isinstance(label, str) else label
        if np.isfinite(float(value)):
            return int(value) if value == int(value) else float(value)
    return None


def tidy(text: str) -> str:
    """Normalise text: compose its accents, make unusual spaces ordinary, and strip its ends."""
    if not text.isascii():
        text = UNUSUAL_SPACES.sub(" ", unicodedata.normalize("NFC", text))
    return text.strip()


def codes(labels: Any) -> Array:
    """Number the labels from zero in order of appearance. A missing label gets -1."""
    row_codes, distinct = pd.factorize(labels)
    if not pd.api.types.infer_dtype(distinct).startswith("mixed"):
        return row_codes
    # In a column of mixed types, labels such as 7 and "7" must share a code.
    merged_codes = pd.factorize(np.array([*map(spelled, distinct)], object))[0]
    return np.append(merged_codes, -1)[row_codes]


def hashed(labels: Any) -> Array:
    """An int64 key for each label, on which the partitions of a Dask frame agree.

    A whole number is its own key, whether a partition stores it as an integer or as a float. Any
    other label gets a hash of its text.
    """
    row_codes, distinct = pd.factorize(labels)
    if distinct.dtype.kind in "iub":
        return np.asarray(distinct).astype(np.int64)[row_codes]
    distinct = np.asarray(distinct, object)
    keys = pd.util.hash_array(np.array([*map(spelled, distinct)], object))
    for position, label in enumerate(distinct):
        value = number(label) if isinstance(label, Number) else None
        if isinstance(value, int) and abs(value) < 2**64:
            keys[position] = value % 2**64
    return keys.view(np.int64)[row_codes]


def matched(known: list[Any], values: Any, column: str) -> list[Any]:
    """Replace each of some distinct values by the `known` label that it stands for.

    A value is compared exactly, then as text, then without regard to spacing and case, and last as
    a number. If it matches no label, or several, it is returned unchanged.
    """
    if _is_imprecise_float(values).any() and not all(isinstance(label, float) for label in known):
        raise ValueError(
            f"The column {column!r} holds ids as floats, which cannot keep so many digits. Read "
            'it as text, or with dtype="Int64", which allows missing values.'
        )
    by_equality = {label: label for label in known}
    values = np.asarray(values, object)
    if all(value in by_equality for value in values):
        return [by_equality[value] for value in values]

    by_text = _grouped(known, _canonical_text)
    by_number = _grouped(known, number)
    by_float32 = _grouped(known, _as_float32)
    appearance = _appearance_among([label for label in (*known, *values) if isinstance(label, str)])
    by_appearance = _grouped((label for label in known if isinstance(label, str)), appearance)
    known_are_numbers = all(isinstance(label, Number) for label in known)

    def match(value: Any) -> Any:
        if value in by_equality:
            return by_equality[value]
        candidates = by_text.get(_canonical_text(value), [])
        if not candidates and isinstance(value, str):
            candidates = by_appearance.get(appearance(value), [])
        if not candidates and (known_are_numbers or isinstance(value, Number)):
            # A fraction also matches if either it or the label is the other's float32 rounding.
            exact = number(value)
            rounded = _as_float32(value)
            close = [
                label for label in by_float32.get(rounded, []) if rounded in (exact, number(label))
            ]
            candidates = by_number.get(exact, close)
        return candidates[0] if len(candidates) == 1 else value

    return list(map(match, values))


def look_alikes(distinct: Iterable[Any]) -> list[str]:
    """The text labels that differ from another only in spacing, letter case or encoding."""
    texts = [label for label in distinct if isinstance(label, str)]
    # "250" and "250.0" count as alike only if every label is whole. Beside a code such as "250.1",
    # the zero may be deliberate.
    all_whole = all(map(WHOLE_TEXT.fullmatch, texts))
    alike = _grouped(texts, _canonical_text if all_whole else _appearance_among(texts))
    return [label for group in alike.values() if len(group) > 1 for label in group]


def units_of(texts: Iterable[str]) -> list[str]:
    """The currency or unit in each text that is a number with one, such as "$5" or "2.5 kg"."""
    quantities = (QUANTITY.fullmatch(text) for text in texts if not LETTERED_CODE.fullmatch(text))
    return [unit for quantity in filter(None, quantities) for unit in quantity.groups() if unit]


def may_have_merged(distinct: Any) -> bool:
    """Whether some ids are floats so large that neighbours may have been rounded to one value.

    The sign of this is a pair of ids that are almost as close as floats of their size can be.
    """
    is_imprecise = _is_imprecise_float(distinct)
    if not is_imprecise.any():
        return False
    values = np.sort(np.asarray(distinct)[is_imprecise])
    return bool((np.diff(values) <= 2 * np.spacing(np.abs(values[1:]))).any())


def _appearance_among(texts: list[str]) -> Callable[[str], str]:
    """A function that maps all the ways of typing one of these labels to the same text.

    It ignores spacing and invisible characters, and also letter case unless that matters here.
    """
    has_meaningful_case = _case_is_meaningful(texts)

    def appearance(label: str) -> str:
        visible = " ".join(tidy(label).translate(WITHOUT_INVISIBLE).split())
        return visible if has_meaningful_case else visible.casefold()

    return appearance


def _case_is_meaningful(texts: list[str]) -> bool:
    """Whether the labels are genotypes or generated ids, in which "a" and "A" really differ."""
    if all(map(GENOTYPE.fullmatch, texts)):
        return any(not (text.isupper() or text.islower()) for text in texts)
    generated = sum(bool(GENERATED_ID.fullmatch(text)) for text in texts)
    return generated > MIN_GENERATED_SHARE * len(texts)


def _is_imprecise_float(values: Any) -> Array:
    """Which values are floats beyond the range in which their type holds every whole number."""
    values = np.asarray(values)
    if values.dtype.kind != "f":
        return np.zeros(len(values), bool)
    exact_range = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    return np.isfinite(values) & (np.abs(values) >= exact_range)


def _canonical_text(label: Any) -> str:
    """A label as normalised text, in which a whole number such as "12.0" becomes "12"."""
    text = tidy(spelled(label))
    whole_number = WHOLE_TEXT.fullmatch(text)
    return whole_number[1] if whole_number else text


def _as_float32(label: Any) -> float | None:
    """A fractional label rounded to float32, or None if the label is whole or is not a number."""
    value = number(label)
    return float(np.float32(value)) if isinstance(value, float) else None


def _grouped(labels: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    """Group labels by a key, leaving out those whose key is None."""
    groups = defaultdict(list)
    for label in labels:
        label_key = key(label)
        if label_key is not None:
            groups[label_key].append(label)
    return groups


def lies_within(fine: Array, coarse: Array) -> bool:
    """Whether one grouping of the rows is nested in another, as pupils' classes are in schools.

    That is so if all the rows that share a `fine` code also share a `coarse` code.
    """
    coarse_of_fine = np.zeros(fine.max() + 1, coarse.dtype)
    coarse_of_fine[fine] = coarse
    return bool((coarse_of_fine[fine] == coarse).all())


def outermost(groupings: Mapping[str, Array]) -> list[str]:
    """The names of the groupings that are nested in no other. Each grouping is a code per row."""

    def group_count(name: str) -> int:
        return int(np.count_nonzero(np.bincount(groupings[name])))

    names: list[str] = []
    for name in sorted(groupings, key=group_count):
        if not any(lies_within(groupings[name], groupings[coarser]) for coarser in names):
            names.append(name)
    return names
