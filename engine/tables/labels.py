"""When two values are one label: of a category, a group, a cluster or a panel's unit.

A number is the same label in any type, so 2003, 2003.0 and "2003" are one. No whole number is
ever compared as a float, in which long ids would merge.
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

SPACES = re.compile("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{FIGURE SPACE}]")
WHOLE_TEXT = re.compile(r"(-?[0-9]+)(\.0*)?")
WHOLE_IN_BRACKETS = re.compile(r"(\[(?:[A-Z]\.)?-?[0-9]+)\.0\]")  # With any contrast's letter.
EXACT = 2**53  # A float holds every whole number up to here.
INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{SOFT HYPHEN}"
WITHOUT_INVISIBLE = str.maketrans("", "", INVISIBLE)
GENOTYPE = re.compile(r"(?:([a-z])/?\1)+", re.IGNORECASE)  # Such as AA, Aa or AaBb.
GENERATED_ID = re.compile(r"(?=\S*[0-9])\S*[a-z][0-9]*[A-Z]\S*")  # Such as x7Qb.
GENERATED_SHARE = 0.1  # Random ids of four letters and digits have more than this share like that.
LETTERED_CODE = re.compile(r"[0-9]+[A-Za-z]")  # Such as the seat 12F, whose letter is no unit.
# A number with a currency before it, or with any unit after it.
QUANTITY = re.compile(
    r"[-+]?(?P<before>[A-Z]{0,2}[$¢-¥\u20a0-\u20bf]|[A-Z]{3}(?= ))? ?"
    r"[-+]?[.,]?[0-9]+(?:[.,' ][0-9]+)*(?:[eE][-+]?[0-9]+)? ?"
    r"(?P<after>(?:[^\W\d_]|[$¢-¥\u20a0-\u20bf%°])(?:[^\W\d_]|[$/.])*)?"
)


def spelled(label: Any) -> str:
    """As text, with a whole number in its digits alone."""
    is_number = isinstance(label, Number) and not isinstance(label, bool)
    return str(label if not is_number or (value := number(label)) is None else value)


def with_whole_labels(names: Iterable[str]) -> list[str]:
    """The names of one fit's columns, with a label such as that of `C(k)[T.2.0]` in digits alone.

    Two fits then agree on a name whether their tables held the category as integers or as floats.
    Names that would become equal, as those of the codes "250" and "250.0" would, stay as they are.
    """
    names = list(names)
    respelled = [WHOLE_IN_BRACKETS.sub(r"\1]", name) for name in names]
    counts = Counter(respelled)
    return [new if counts[new] == 1 else old for old, new in zip(names, respelled, strict=True)]


def number(label: Any) -> int | float | None:
    """Its value, with every digit if it is whole. None if it is no finite number."""
    with suppress(ArithmeticError, TypeError, ValueError):
        value = Decimal(label) if isinstance(label, str) else label
        if np.isfinite(float(value)):
            return int(value) if value == int(value) else float(value)
    return None


def tidy(text: str) -> str:
    """One spelling for all that look the same: composed accents, and plain spaces within."""
    return (text if text.isascii() else SPACES.sub(" ", unicodedata.normalize("NFC", text))).strip()


def codes(labels: Any) -> Array:
    """Numbers from zero, in the order in which the labels appear; -1 where one is missing."""
    found, distinct = pd.factorize(labels)
    if not pd.api.types.infer_dtype(distinct).startswith("mixed"):
        return found
    return np.append(pd.factorize(np.array([*map(spelled, distinct)], object))[0], -1)[found]


def hashed(labels: Any) -> Array:
    """Integers that are equal where labels are, whichever type a partition gave them."""
    found, distinct = pd.factorize(labels)
    if distinct.dtype.kind in "iub":
        return np.asarray(distinct).astype(np.int64)[found]
    distinct = np.asarray(distinct, object)
    keys = pd.util.hash_array(np.array([*map(spelled, distinct)], object))
    for place, label in enumerate(distinct):
        if isinstance(label, Number) and isinstance(value := number(label), int):
            keys[place] = value % 2**64 if abs(value) < 2**64 else keys[place]
    return keys.view(np.int64)[found]


def matched(known: list[Any], values: Any, column: str) -> list[Any]:
    """For each of some distinct values, the known label that it stands for, or else itself."""
    if _too_long(values).any() and not all(isinstance(label, float) for label in known):
        raise ValueError(
            f"The column {column!r} holds ids as floats, which cannot keep so many digits. Read "
            'it as text, or with dtype="Int64", which allows missing values.'
        )
    same, values = {label: label for label in known}, np.asarray(values, object)
    if all(value in same for value in values):
        return [same[value] for value in values]
    by_text, by_number, by_single = (_grouped(known, key) for key in (_text, number, _single))
    appearance = _appearance_among([label for label in (*known, *values) if isinstance(label, str)])
    by_appearance = _grouped((label for label in known if isinstance(label, str)), appearance)
    numbered = all(isinstance(label, Number) for label in known)

    def match(value: Any) -> Any:
        alike = [same[value]] if value in same else by_text.get(_text(value), [])
        if not alike and isinstance(value, str):
            alike = by_appearance.get(appearance(value), [])
        if not alike and (numbered or isinstance(value, Number)):
            exact, rounded = number(value), _single(value)
            near = [k for k in by_single.get(rounded, []) if rounded in (exact, number(k))]
            alike = by_number.get(exact, near)
        return alike[0] if len(alike) == 1 else value

    return list(map(match, values))


def look_alikes(distinct: Iterable[Any]) -> list[str]:
    """Labels that differ from another only in spaces, letter case or how they are stored."""
    texts = [label for label in distinct if isinstance(label, str)]
    # Among codes such as 250.0 and 250.1, a zero after the point may be meant.
    all_whole = all(map(WHOLE_TEXT.fullmatch, texts))
    alike = _grouped(texts, _text if all_whole else _appearance_among(texts))
    return [label for group in alike.values() if len(group) > 1 for label in group]


def units_of(texts: Iterable[str]) -> list[str]:
    """The currency or unit in each text that is a number with one, such as "$5" or "2.5 kg"."""
    quantities = (QUANTITY.fullmatch(text) for text in texts if not LETTERED_CODE.fullmatch(text))
    return [unit for quantity in filter(None, quantities) for unit in quantity.groups() if unit]


def may_have_merged(distinct: Any) -> bool:
    """Whether these are floats so large that neighbouring ids among them were rounded to one."""
    if not (long := _too_long(distinct)).any():
        return False
    values = np.sort(np.asarray(distinct)[long])
    return bool((np.diff(values) <= 2 * np.spacing(np.abs(values[1:]))).any())


def _appearance_among(texts: list[str]) -> Callable[[str], str]:
    """A function that gives one text for all the ways in which a label of this column is typed."""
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
    return generated > GENERATED_SHARE * len(texts)


def _too_long(values: Any) -> Array:
    """Which are floats beyond the range in which their type holds every whole number."""
    if (values := np.asarray(values)).dtype.kind != "f":
        return np.zeros(len(values), bool)
    return np.isfinite(values) & (np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1))


def _text(label: Any) -> str:
    text = tidy(spelled(label))
    return whole[1] if (whole := WHOLE_TEXT.fullmatch(text)) else text


def _single(label: Any) -> float | None:
    """A fraction as a float32 has it."""
    return float(np.float32(value)) if isinstance(value := number(label), float) else None


def _grouped(labels: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for label in labels:
        if (found := key(label)) is not None:
            groups[found].append(label)
    return groups


def lies_within(fine: Array, coarse: Array) -> bool:
    """Whether all rows with one of the first codes share one of the second."""
    of_group = np.zeros(fine.max() + 1, coarse.dtype)
    of_group[fine] = coarse
    return bool((of_group[fine] == coarse).all())


def outermost(ways: Mapping[str, Array]) -> list[str]:
    """Of several ways to code the rows, those whose groups lie within no other's."""
    found: list[str] = []
    for name in sorted(ways, key=lambda name: np.count_nonzero(np.bincount(ways[name]))):
        if not any(lies_within(ways[name], ways[coarser]) for coarser in found):
            found.append(name)
    return found
