"""The data sets, starting points and settings of the paper's experiments."""

import dataclasses
import itertools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from spidersqn_jax import datasets, losses
from spidersqn_jax.readers.table import Matrix

LOSSES: dict[str, Callable[..., jax.Array]] = {
    "svm": losses.sigmoid_svm,
    "robust": losses.robust_regression,
    "logistic": losses.nonconvex_logistic,
}
# Best first, as the paper reports them.
SPIDER_SQN = ("spider_sqn_med", "spider_sqn_mer", "spider_sqn_m", "spider_sqn")
QUASI_NEWTON = (*SPIDER_SQN, "sdlbfgs_vr")
FIRST_ORDER = ("spider_med", "spider_boost")
PAPER_METHODS = (*QUASI_NEWTON, *FIRST_ORDER)
AUTO = "auto_spider_sqn"
# The data set of a run without files.
SMALL = "small"
# The data set of the online methods.
STREAM = "stream"

BATCH_SIZE = 256
LEARNING_RATE = 0.001
# The paper gives no delta, so its learning rate is run with our default and with a small one.
DELTAS = {"paper": 1.0, "small_delta": 0.01}
TITLES = {
    **{name: f"learning rate {LEARNING_RATE}, delta {delta:g}" for name, delta in DELTAS.items()},
    "tuned": "best learning rate and delta",
}

Data = tuple[Matrix, np.ndarray]
Setting = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Grid:
    """The settings that a sweep tries."""

    learning_rates: tuple[float, ...] = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
    deltas: tuple[float, ...] = (0.01, 0.1, 1.0)
    first_order_rates: tuple[float, ...] = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)

    def settings(self, method: str) -> list[Setting]:
        if method in FIRST_ORDER:
            return [{"learning_rate": rate} for rate in self.first_order_rates]
        pairs = itertools.product(self.learning_rates, self.deltas)
        return [{"learning_rate": rate, "delta": delta} for rate, delta in pairs]


@dataclasses.dataclass(frozen=True)
class DataSet:
    """How the study treats a data set.

    Attributes:
        max_passes: The budget. An epoch of SPIDER costs 5 passes, and the last check 1.
        random_start: The losses that start from N(0, 1) instead of 0.
        shape: The size to generate, or `None` if it is read from a file.
        grid: The sweep, which is coarser where a pass takes long.
    """

    max_passes: float
    random_start: tuple[str, ...] = ("robust",)
    shape: tuple[int, int] | None = None
    grid: Grid = Grid()


DATA_SETS = {
    "a9a": DataSet(36, ("robust", "logistic")),
    "w8a": DataSet(36, ("svm", "robust", "logistic")),
    "ijcnn1": DataSet(36, ("svm", "robust")),
    "covtype": DataSet(36),
    "mnist": DataSet(
        21, grid=Grid((0.01, 0.03, 0.1, 0.3), first_order_rates=(0.003, 0.01, 0.03, 0.1, 0.3, 1.0))
    ),
    "synthetic": DataSet(
        11, shape=(100_000, 5_000), grid=Grid((0.03, 0.3), first_order_rates=(0.3, 1.0, 3.0))
    ),
    STREAM: DataSet(1, shape=(1100 * BATCH_SIZE, 100)),
    SMALL: DataSet(36, shape=(10_000, 100)),
}


def paper_setting(method: str, delta: float) -> Setting:
    """The paper's learning rate, and `delta` for a method that has one."""
    return {"learning_rate": LEARNING_RATE} | ({} if method in FIRST_ORDER else {"delta": delta})


def start(name: str, loss: str, width: int) -> np.ndarray:
    """The starting point, which all methods and seeds share."""
    if loss in DATA_SETS[name].random_start:
        return np.random.default_rng(0).normal(size=width).astype(np.float32)
    return np.zeros(width, np.float32)


def find(name: str, folder: Path) -> Path | None:
    """The file of a data set: the shortest name that begins with `name`, test files aside."""
    files = [path for path in folder.glob(f"{name}*") if path.is_file()]
    training = [path for path in files if not {".t", ".test", ".val"} & set(path.suffixes)]
    return min(training, key=lambda path: (len(path.name), path.name), default=None)


def load(name: str, path: Path | None) -> Data:
    """Read or generate a data set. For mnist: digit 0 against the rest, and pixels in [0, 1]."""
    if path is None:
        shape = DATA_SETS[name].shape
        assert shape is not None
        return datasets.synthetic(*shape)
    features, labels = datasets.load(path, positive=0 if name == "mnist" else None, sparse=False)
    if set(np.unique(labels)) != {-1, 1}:
        raise ValueError(f"{path}: the study needs two classes; use the binary version of {name}")
    if name == "mnist" and features.max() > 1:
        features = features / 255
    return features, labels
