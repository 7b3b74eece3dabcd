"""Which columns of a CSV file hold the features, and which the labels."""

import collections
import re
from typing import NamedTuple

from spidersqn_jax.readers import columns
from spidersqn_jax.readers.header import LABEL_NAMES
from spidersqn_jax.readers.labels import show_all
from spidersqn_jax.readers.sheet import Frame, Sheet
from spidersqn_jax.readers.table import Columns, Layout
from spidersqn_jax.readers.text import quote

_ASK_LABEL = "give --label COLUMN (label=), a name or a position from 0"


class Roles(NamedTuple):
    """Positions in the file, and a warning if the label is a guess that could be wrong."""

    features: list[int]
    label: int | None
    doubt: str | None = None


def assign(sheet: Sheet, frame: Frame, layout: Layout) -> Roles:
    """As the options say, else as in the training file, else by the columns' names and values."""
    known = layout.columns
    if known is None:
        return _afresh(sheet, frame, layout)
    if sheet.names and known.names and tuple(sheet.names) != known.names:
        features = _named(sheet.names, layout.feature_names)
        return Roles(features, _label_by_name(sheet, features, known, layout))
    if layout.label is not None or layout.ignore:
        return _afresh(sheet, frame, layout, known)
    if sheet.width == known.width:
        return Roles(list(known.features), known.label)
    if known.label is None:
        return _afresh(sheet, frame, layout, known)
    if layout.new_rows and sheet.width == known.width - 1:
        return Roles([i - (i > known.label) for i in known.features], None)
    if layout.new_rows and sheet.width == len(known.features):
        return Roles(list(range(sheet.width)), None)
    raise ValueError(
        f"it has {sheet.width} columns and the training file had {known.width}; give both the "
        "same columns, or headers to match them by"
    )


def uses_first_column(sheet: Sheet, layout: Layout) -> bool:
    """Whether nothing says that it is left out."""
    if (known := layout.columns) is None or not (sheet.names and known.names):
        if 0 in (_column(sheet, which) for which in layout.ignore or ()):
            return False
        return known is None or 0 in (*known.features, known.label)
    used = (*known.features, *([] if known.label is None else [known.label]))
    return sheet.names[0].casefold() in (known.name(i).casefold() for i in used)


def _afresh(sheet: Sheet, frame: Frame, layout: Layout, known: Columns | None = None) -> Roles:
    ignored = {_column(sheet, which) for which in layout.ignore or ()}
    label = None if layout.label is None else _column(sheet, layout.label)
    if known and known.label is not None and sheet.width == known.width and not ignored:
        if label in known.features:
            raise ValueError(f"column {layout.label} holds a feature, and cannot be the label")
        return Roles(list(known.features), label)
    used = [i for i in frame if i not in ignored and not _is_padding(sheet, frame, i)]
    doubt = None
    if label is None and used and not (known and len(used) == len(known.features)):
        label, rival = _guess_label(sheet, frame, used)
        if rival is not None:
            both = f"the labels could be in column {sheet.title(label)} or {sheet.title(rival)}"
            if layout.raw:
                raise ValueError(f"{both}; {_ASK_LABEL}")
            doubt = f"{both}, and were taken from {sheet.title(label)}; to choose, {_ASK_LABEL}"
        elif known:
            doubt = (
                f"the model does not record its column of labels, so column {sheet.title(label)} "
                f"was taken for it; if that is a feature, {_ASK_LABEL}"
            )
    if not (features := [column for column in used if column != label]):
        raise ValueError("there is no column of features beside the labels")
    if known and len(features) != len(known.features):
        raise ValueError(
            f"it has {len(features)} features and the training data had {len(known.features)}; "
            "give both the same columns, or leave some out with --ignore COLUMN"
        )
    return Roles(features, label, doubt)


def _label_by_name(sheet: Sheet, features: list[int], known: Columns, layout: Layout) -> int | None:
    assert sheet.names
    if layout.label is not None:
        return _column(sheet, layout.label)
    others = sorted(set(range(sheet.width)) - set(features))
    if known.label is None:
        usual = [i for i in others if sheet.names[i].casefold() in (*LABEL_NAMES, "y")]
        others = usual or [i for i in others if not is_identifier(sheet.names[i])]
        return others[0] if len(others) == 1 else None
    name = known.name(known.label)
    if layout.new_rows and name.casefold() not in (sheet.names[i].casefold() for i in others):
        return None
    return _named(sheet.names, [name])[0] if name else _column(sheet, known.label)


def is_identifier(name: str) -> bool:
    """Whether a column's name says that it only tells the rows apart."""
    parts = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    ends = {part.casefold() for part in parts[:1] + parts[-1:]}
    whole = "".join(parts).casefold()
    plain = r"(row|serial|sr?|sl)(no|nr|number)|row(names?)?|idx|serial|unnamed"
    return bool(ends & {"id", "uuid", "guid"} or re.fullmatch(plain, whole) or name == "#")


def _is_padding(sheet: Sheet, frame: Frame, column: int) -> bool:
    """Whether an unnamed column is empty, or is the row index that pandas and R write first."""
    if sheet.names and sheet.names[column] not in ("", "Unnamed: 0"):
        return False
    values = frame[column]
    if sheet.names and column == 0 and values.dtype.kind != "f" and values.is_unique:
        return True
    return bool(values.isna().all())


def _named(names: list[str], wanted: list[str]) -> list[int]:
    """The position of each of the `wanted` names. Case counts only where it has to."""
    exact, folded = collections.defaultdict(list), collections.defaultdict(list)
    for i, name in enumerate(names):
        exact[name].append(i)
        folded[name.casefold()].append(i)
    taken = set(wanted)
    found = [
        exact[name] or [i for i in folded[name.casefold()] if names[i] not in taken]
        for name in wanted
    ]
    if absent := [name for name, places in zip(wanted, found, strict=True) if not places]:
        raise ValueError(
            f"there is no column named {show_all(absent)}; the columns are {show_all(names)}"
        )
    for name, places in zip(wanted, found, strict=True):
        if len(places) > 1:
            raise ValueError(f"{len(places)} columns are named {quote(name)}; rename the others")
    return [places[0] for places in found]


def _column(sheet: Sheet, which: str | int) -> int:
    """The position of a column that the user gave by name or by position."""
    text = str(which).strip()
    is_position = re.fullmatch(r"-?\d+", text)
    if sheet.names and (which in sheet.names or not is_position):
        return _named(sheet.names, [text])[0]
    if not is_position:
        raise ValueError(f"there is no header to find {quote(text)} in; give a position from 0")
    if not -sheet.width <= int(text) < sheet.width:
        raise ValueError(f"there is no column {text}; positions are 0 to {sheet.width - 1}")
    return int(text) % sheet.width


def _guess_label(sheet: Sheet, frame: Frame, used: list[int]) -> tuple[int, int | None]:
    """The column named as labels usually are, else the only one of words, else the last.

    With it comes any other that could as well be meant.
    """
    first, last = used[0], used[-1]
    names = {i: sheet.names[i].casefold() for i in used} if sheet.names else {}
    named = [i for usual in LABEL_NAMES for i, name in names.items() if name == usual]
    named += [i for i in (first, last) if names.get(i) == "y"]
    if named:
        # A passenger or a ticket has a class too.
        label, rivals = named[0], named + [last] * (names[named[0]] == "class")
    else:
        words = [i for i in used if columns.holds_words(frame[i])]
        two = [first] * (frame[first].nunique() == 2)
        if two and not words and frame[last].nunique() > 2:
            raise ValueError(
                f"the labels could be the first column (two values) or the last; {_ASK_LABEL}"
            )
        label = words[0] if len(words) == 1 else last
        rivals = [last, *words, *two * (len(frame) > 2)]
    return label, next((i for i in rivals if i != label), None)
