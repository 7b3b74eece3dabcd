"""A CSV column as numbers, as categories or as labels."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from spidersqn_jax.readers import cells, dates, notation
from spidersqn_jax.readers.cells import Distinct
from spidersqn_jax.readers.labels import LabelTexts, show_all
from spidersqn_jax.readers.notation import Evidence, Notation, Place, Reading
from spidersqn_jax.readers.sheet import Frame, Series, Sheet, is_parsed
from spidersqn_jax.readers.table import Layout
from spidersqn_jax.readers.text import quote

# A number with a few letters before it or after it, and perhaps a second number.
_MEASURE = re.compile(r"(\D{0,10}?)[-+]?[.,]?\d[\d.,]* ?(?:([^\d.,]\D*)\d*)?")
# With more different ones, they are no units or months.
FEW_UNITS = 12
_AS_MONTHS = "to fit them as dates, write them as 2024-12"
# Beside words, up to so many different numbers are categories too, as in 1, 2, 3, more. Beside
# more, up to the second number of different words are gaps, however often they come.
FEW_NUMBERS, FEW_WORDS = 10, 2


class Column(NamedTuple):
    """Numbers, or positions among the `categories`. A gap is NaN."""

    values: np.ndarray
    notation: Notation = Notation()
    warnings: tuple[str, ...] = ()
    categories: np.ndarray | None = None
    is_plain: bool = False  # whether it has only numbers as a program writes them


def holds_words(series: Series) -> bool:
    """Whether none of its cells is a number, and it has no run of amounts or dates."""
    if is_parsed(series):
        return False
    spellings = cells.distinct(map(str, series.dropna().unique())).spellings
    if any(cells.is_number(text) or cells.truth(text) is not None for text in spellings):
        return False
    return len(spellings) <= 2 or not all(map(notation.is_value, spellings))


@dataclasses.dataclass(frozen=True)
class Reader:
    """Of a sheet's columns.

    Attributes:
        spelled: The cells of those that pandas has not parsed, or may have parsed wrongly.
        origins: Where each stood in the training file.
    """

    sheet: Sheet
    frame: Frame
    evidence: Evidence
    layout: Layout
    origins: Mapping[int | None, int | None]
    spelled: dict[int, Distinct] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        sheet: Sheet,
        frame: Frame,
        evidence: Evidence,
        layout: Layout,
        features: list[int],
        label: int | None,
    ) -> Self:
        """For these `features` and `label`, of a `frame` that has the likely decimal mark."""
        trained = (*layout.columns.features, layout.columns.label) if layout.columns else ()
        origins = dict(zip((*features, label), trained, strict=bool(trained)))
        reader, tried = cls(sheet, frame, evidence, layout, origins), evidence.likely_mark
        no_doubt = (sheet.separator, tried) == (",", ".") or not sheet.has(tried)

        def is_sure(i: int) -> bool:
            known, kind = reader._known(i), frame[i].dtype.kind
            if reader._held_words(i) or (known and (known.is_dated or known.kind == "percent")):
                return False
            if kind == "f":
                return usual == tried if (usual := evidence.usual_mark(known)) else no_doubt
            return kind in "iu" or (kind == "b" and i != label)

        unsure = (i for i in (*features, label) if i is not None and not is_sure(i))
        spelled = sheet.spellings(frame, unsure)
        shown = evidence.shown or notation.commonest(
            notation.mark_of(x.spellings) for x in spelled.values()
        )
        return dataclasses.replace(reader, evidence=evidence._replace(shown=shown), spelled=spelled)

    def feature(self, i: int, dtype: np.dtype) -> Column:
        """Only in a raw table may it have gaps or words."""
        if i not in self.spelled:
            column = self._parsed(i)
        else:
            column = self._raw(i) if self.layout.raw else self._numbers(i)
        dtype = np.dtype(np.float32) if self.layout.raw else dtype
        faulty = ~(np.abs(column.values) <= np.finfo(dtype).max)
        if self.layout.raw:
            faulty &= ~np.isnan(column.values)
        self._refuse(i, faulty, column.notation, dtype)
        if not self.layout.columns and dates.look_like_months(
            column.values[: notation.SAMPLE_CELLS**2]
        ):
            doubt = f"column {self.sheet.title(i)} is read as decimals, but looks like months"
            return column._replace(warnings=(*column.warnings, f"{doubt}; {_AS_MONTHS}"))
        return column

    def labels(self, i: int) -> tuple[LabelTexts, Column]:
        sheet = self.sheet
        text, place = lambda row: sheet.cells(row)[i], lambda row: sheet.place(row, i)
        name = (sheet.names and sheet.names[i]) or i
        if i not in self.spelled:
            column = self._parsed(i)
            return LabelTexts(text, place, column.values, column.values, None, name), column
        spelled = self.spelled[i]
        found = notation.numbers(spelled.spellings, self._place(i), self.evidence, self._known(i))
        column = Column(found.values[spelled.which], found.notation, found.warnings)
        amounts = np.where(spelled.each(cells.truth) >= 0, np.nan, column.values)
        numbers = spelled.each(lambda text: cells.to_number(text, found.notation.mark or "."))
        return LabelTexts(text, place, numbers, amounts, spelled, name), column

    def _known(self, i: int) -> Notation | None:
        """How it was written in the training file."""
        origin, known = self.origins.get(i), self.layout.columns
        return None if known is None or origin is None else known.notations.get(origin, Notation())

    def _held_words(self, i: int) -> bool | None:
        known = self.layout.columns
        return self.origins.get(i) in known.words if known else None

    def _place(self, i: int) -> Place:
        spellings, which = self.spelled[i]
        return lambda text: self.sheet.place(int((which == spellings.index(text)).argmax()), i)

    def _read(self, i: int) -> Reading:
        spellings = self.spelled[i].spellings
        return notation.read(spellings, self._place(i), self.evidence, self._known(i))

    def _parsed(self, i: int) -> Column:
        values, mark = np.asarray(self.frame[i], float), self.evidence.usual_mark(self._known(i))
        if np.isinf(values).any() and self.layout.raw:
            values = np.where(np.isinf(values), np.nan, values)
        return Column(values, notation.of_numbers(values, mark), is_plain=mark != ",")

    def _numbers(self, i: int) -> Column:
        spelled, known = self.spelled[i], self.layout.columns
        plain = lambda mark: spelled.each(lambda text: _plain_number(text, mark))
        if known and not known.notations:  # the model could not say what 60% or a date is to it
            mark = self.evidence.likely_mark
            return Column(plain(mark), Notation(mark=mark))
        found = self._read(i)
        values = found.values[spelled.which]
        is_plain = found.notation.mark != "," and (plain(".") == values).all()
        return Column(values, found.notation, found.warnings, is_plain=bool(is_plain))

    def _raw(self, i: int) -> Column:
        """Its cells say whether it holds words, unless the training file does."""
        (spellings, which), words = self.spelled[i], self._held_words(i)
        # Gaps keep their spellings among the categories: to a model, '-' can be a value.
        categories = Column(which.astype(float), categories=np.array(spellings, object))
        if words:
            return categories
        try:
            values, written, warnings = self._read(i)
        except dates.InDoubt as doubt:
            if words is False:
                raise
            return categories._replace(warnings=(f"{doubt}; until then they are read as words",))
        column = Column(values[which], written, warnings)
        read, counts = ~np.isnan(values), np.bincount(which)
        if not (stray := ~cells.gaps(spellings) & ~read).any():
            return column
        is_dated = written.is_dated
        other_mark = stray & np.array([cells.is_number(x) and not is_dated for x in spellings])
        mostly_words = counts[stray & ~other_mark].sum() > counts[read | other_mark].sum()
        few = read.sum() <= min(FEW_NUMBERS, counts[read].sum() / 2) and not other_mark.any()
        stand_ins = read.sum() > FEW_NUMBERS and stray.sum() <= FEW_WORDS
        stand_ins |= read.sum() > 1 and all(spellings[k] == "None" for k in np.flatnonzero(stray))
        # Seasons, such as 2010-11, look like months only up to a point.
        no_dates = is_dated and stray.sum() > max(FEW_WORDS, read.sum() / 10)
        if words is None and (mostly_words or few or no_dates) and not stand_ins:
            return categories._replace(warnings=self._unit_warnings(i))
        self._refuse(i, other_mark[which], written, np.dtype(np.float32))
        text = spellings[stray.argmax()]
        first = f"{self._place(i)(text)}: {quote(text)} is not a {_noun(written)}"
        if words is False and mostly_words and stray.sum() > 1:
            raise ValueError(
                f"{first}, and this column held {_noun(written)}s in the training file"
            )
        warning = f"{first}; such cells are read as gaps ({counts[stray].sum():,} in this column)"
        return column._replace(warnings=(*warnings, warning))

    def _unit_warnings(self, i: int) -> tuple[str, ...]:
        """For many different numbers with a few units or months, as in '39.1 mm' or 'Jan-10'."""
        words = list(filter(cells.is_word, self.spelled[i].spellings))
        found = [x.groups("") for word in words if (x := _MEASURE.fullmatch(word))]
        units = {before + after for before, after in found}
        are_months = all(map(dates.has_month, units))
        are_codes = not are_months and any(map(str.isalpha, "".join(x for x, _ in found)))
        if len(found) <= max(FEW_NUMBERS, 0.9 * len(words)) or len(units) > FEW_UNITS or are_codes:
            return ()
        start = f"column {self.sheet.title(i)} is read as words, since"
        if are_months:
            return (f"{start} {quote(words[0])} lacks a year of four digits; {_AS_MONTHS}",)
        return (
            f"{start} its cells have {show_all(sorted(units))} beside their numbers; to fit them, "
            "write them as plain numbers or dates",
        )

    def _refuse(self, i: int, faulty: np.ndarray, written: Notation, dtype: np.dtype) -> None:
        if not faulty.any():
            return
        row, mark = int(faulty.argmax()), written.mark if written.mark == "," else "."
        text, prepare = self.sheet.cells(row)[i], "'spidersqn fit --prepare'"
        if cells.is_missing(text):
            cause = f"is a missing value; fill it in, remove the row, or let {prepare} fill gaps"
        elif abs(cells.to_number(text, mark) or cells.to_amount(text, mark) or 0) > float(
            np.finfo(dtype).max
        ):
            cause = f"is too large for {dtype}; rescale the column"
        elif written.is_dated:
            cause = (
                f"is not a {written.kind}, as others in its column are; correct or remove the row"
            )
        elif re.fullmatch(r"[-+]?\d[\d.,' ]*", text) and not dates.is_date(text):
            cause = (
                f"is not a number with the decimal mark {mark!r}; use one mark throughout, "
                "or leave the column out with --ignore COLUMN (ignore=)"
            )
        else:
            cause = (
                f"is not a number; let {prepare} encode the column, leave it out with --ignore "
                "COLUMN (ignore=), or if it holds the labels give --label COLUMN (label=)"
            )
        raise ValueError(f"{self.sheet.place(row, i)}: {quote(text)} {cause}")


def _plain_number(text: str, mark: str) -> float | None:
    truth = cells.truth(text)
    return cells.to_number(text, mark) if truth is None else truth


def _noun(written: Notation) -> str:
    return written.kind if written.is_dated else "number"
