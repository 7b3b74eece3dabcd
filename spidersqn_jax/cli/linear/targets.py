"""A training file's labels as a loss takes them, and the loss that suits them."""

from typing import NamedTuple

import numpy as np

from spidersqn_jax.readers import cells, labels
from spidersqn_jax.readers.labels import Classes, LabelTexts

# Up to so many different whole numbers are classes. More are a quantity.
FEW_CLASSES = 10
REGRESSIONS = ("squared", "poisson", "robust")


class Targets(NamedTuple):
    """The labels, ready for a loss."""

    loss: str
    values: np.ndarray  # signs, positions among the classes, or the numbers as read
    classes: Classes | None = None
    spellings: tuple[str, ...] = ()  # of each class, where the file first has it


def choose(texts: LabelTexts, loss: str | None, positive: str | None, raw: bool) -> Targets:
    """With no `loss`, the labels choose one. A quantity may be in amounts, such as $5."""
    values = _parse(texts, loss, raw, positive)
    found = labels.distinct(values)
    if len(found) == 1:
        raise ValueError(
            f"every row has the label {labels.show(found[0])}{_where(texts)}; "
            f"add rows with another label{_other_column(texts)}"
        )
    classes = labels.choose_classes(values, positive)
    loss = loss or ("logistic" if classes else "softmax" if _are_classes(values) else "squared")
    if loss == "softmax":
        _check_classes(texts, values)
        classes = Classes(found)
    elif loss in REGRESSIONS and positive is None and not (classes and loss == "robust"):
        _check_numbers(texts, values, loss)
        return Targets(loss, values)
    elif classes is None:
        _refuse_third_class(texts, values, loss)
    assert classes
    firsts = np.unique(classes.positions(values), return_index=True)[1]
    spellings = tuple(texts.text(row).strip() for row in firsts)
    return Targets(loss, classes.targets(values), classes, spellings)


def reason(chosen: Targets) -> str:
    """Why the labels chose their loss, and how to overrule it where that is a close call."""
    if chosen.loss == "logistic":
        return "chose the logistic loss for two classes"
    if chosen.classes:
        numeric = not isinstance(chosen.classes.values[0], str)
        doubt = "; if the labels are a quantity, give --loss squared" * numeric
        return f"chose the softmax loss for {len(chosen.spellings):,} classes{doubt}"
    codes = not (chosen.values % 1).any() and np.ptp(chosen.values) < 10 * FEW_CLASSES
    doubt = "; if they stand for classes, give --loss softmax" * bool(codes)
    return f"chose the squared loss for labels that are numbers{doubt}"


def lone_classes(chosen: Targets, texts: LabelTexts) -> tuple[str, ...]:
    """A warning for a class with one row, which is often a slip or a line of totals."""
    if chosen.loss != "softmax":
        return ()
    positions = chosen.values.astype(int)
    lone = np.bincount(positions)[positions] == 1
    cause = f"is the only one of its class; check such rows ({lone.sum():,} in all)"
    return (texts.fault(int(lone.argmax()), cause),) if lone.any() else ()


def _parse(texts: LabelTexts, loss: str | None, raw: bool, positive: str | None) -> np.ndarray:
    if texts.spelled is None:
        return labels.parse(texts)
    spellings, which = texts.spelled
    few, chooses = len(spellings) <= FEW_CLASSES, raw and not loss and positive is None
    is_regression = loss in REGRESSIONS and positive is None and (raw or len(spellings) > 2)
    if (is_regression or (chooses and not few)) and np.isfinite(texts.amounts).all():
        return texts.amounts
    # Among numbers, a word that comes once is a slip. One that recurs can be a class, as '4+' is.
    recur = all(np.bincount(which)[list(map(cells.is_word, spellings))] > 1)
    return labels.parse(texts, mixed=loss == "softmax" or (chooses and few and recur))


def _are_classes(values: np.ndarray) -> bool:
    if values.dtype.kind == "U":
        return True
    count = len(np.unique(values))
    return count <= min(FEW_CLASSES, len(values) / 2) and not (values % 1).any()


def _check_classes(texts: LabelTexts, values: np.ndarray) -> None:
    if values.dtype.kind != "U":
        texts.refuse(
            values % 1 != 0,
            "is not a class: --loss softmax takes words or whole numbers; for a regression give "
            "--loss squared",
        )
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) > max(FEW_CLASSES, len(values) / 2):
        texts.refuse(
            counts[which] == 1,
            f"is the only one of its class, as most of the {len(counts):,} labels are; for a "
            f"regression give plain numbers and --loss squared{_other_column(texts)}",
        )


def _check_numbers(texts: LabelTexts, values: np.ndarray, loss: str) -> None:
    if values.dtype.kind == "U":
        texts.refuse(
            np.isnan(texts.numbers),
            f"is not a number, which --loss {loss} needs; for classes give --loss softmax, or "
            "--positive LABEL for one against the rest",
        )
    if loss == "poisson":
        texts.refuse(values < 0, "is negative, and --loss poisson takes counts or rates")
    labels.check_size(texts, values, np.dtype(np.float32))


def _refuse_third_class(texts: LabelTexts, values: np.ndarray, loss: str) -> None:
    found, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    texts.refuse(
        ~np.isin(which, np.argsort(-counts, kind="stable")[:2]),
        f"is one of {len(found):,} ({labels.show_all(labels.distinct(values))}), and --loss {loss} "
        "needs two label values; let --prepare choose the loss, give --loss softmax or squared, "
        f"or pick one against the rest with --positive LABEL{_other_column(texts)}",
    )


def _where(texts: LabelTexts) -> str:
    return "" if texts.column is None else f" in column {texts.column!r}"


def _other_column(texts: LabelTexts) -> str:
    return "" if texts.column is None else ", or choose another column with --label COLUMN"
