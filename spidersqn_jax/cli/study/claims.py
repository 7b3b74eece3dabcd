"""What the paper's experiments report, as comparisons that a study can check."""

from collections.abc import Mapping
from typing import NamedTuple

from spidersqn_jax.cli.study.setup import FIRST_ORDER, QUASI_NEWTON, SPIDER_SQN

MED, MER, M, PLAIN = SPIDER_SQN


class Claim(NamedTuple):
    """Under `losses`, each of `better` ends below each of `worse`."""

    text: str
    losses: tuple[str, ...]
    better: tuple[str, ...]
    worse: tuple[str, ...]

    def holds(self, loss: str, gaps: Mapping[str, float]) -> bool | None:
        """Whether it holds for these gaps by method; `None` if it does not speak of them."""
        if loss not in self.losses or not {*self.better, *self.worse} <= gaps.keys():
            return None
        return all(gaps[a] < gaps[b] for a in self.better for b in self.worse)


CLAIMS = (
    Claim(
        "All five quasi-Newton methods beat `spider_boost` and `spider_med`",
        ("svm", "robust", "logistic"),
        QUASI_NEWTON,
        FIRST_ORDER,
    ),
    Claim("`spider_sqn` beats `sdlbfgs_vr`", ("svm",), (PLAIN,), ("sdlbfgs_vr",)),
    Claim(
        "All four `spider_sqn*` beat `sdlbfgs_vr`",
        ("robust", "logistic"),
        SPIDER_SQN,
        ("sdlbfgs_vr",),
    ),
    Claim("Every momentum scheme beats `spider_sqn`", ("svm", "logistic"), (MED, MER, M), (PLAIN,)),
    Claim(
        "`spider_sqn_med` is the best momentum scheme",
        ("svm", "robust", "logistic"),
        (MED,),
        (MER, M),
    ),
    Claim("`spider_sqn_m` is the worst momentum scheme", ("svm",), (MED, MER), (M,)),
)
