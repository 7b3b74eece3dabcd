"""All that is known of what earlier releases stored: checkpoints, and the layouts of the states.

An older checkpoint is read under today's names, with the values that a new run starts with in place
of the arrays that it lacks. The folder takes the newest format at its next save.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from spidersqn_jax.checkpoints.identity import Facts, Identity
from spidersqn_jax.checkpoints.trees import Named
from spidersqn_jax.transforms import front, packing
from spidersqn_jax.transforms.audit import Audit
from spidersqn_jax.transforms.auto.convergence import ConvergenceState
from spidersqn_jax.transforms.auto.curvature import Measurement
from spidersqn_jax.transforms.auto.marquardt import Turns
from spidersqn_jax.transforms.auto.online import OnlineAutoState
from spidersqn_jax.transforms.auto.optimizer import AutoState
from spidersqn_jax.transforms.auto.refresh_rule import RefreshRuleState
from spidersqn_jax.transforms.auto.safeguard import SafeguardState
from spidersqn_jax.transforms.estimators import EstimatorState
from spidersqn_jax.transforms.momentum import MomentumState
from spidersqn_jax.transforms.online import OnlineSpiderState
from spidersqn_jax.transforms.sdlbfgs import SdLBFGSState
from spidersqn_jax.transforms.vectors import Tree

Shapes = dict[str, tuple[int, ...]]
Fields = dict[str, Tree]

FORMAT = 4
# The starts of the names of a checkpoint's states.
OF_STATES = ("run.position.state.", "run.state.", "run.test.")
# The starts of names in format 2, and what they are today. The first that fits counts.
RENAMED = {
    "run.survey.moved": "run.due",
    "run.survey.grad": "run.test.slope",
    "run.survey.gap": "run.test.decrement",
    "run.survey.idle": "run.test.idle",
    "run.survey.origin": "run.test.origin",
    "run.survey.measured.curvature.rotation": "run.test.schedule.measured.curvature.basis.rotation",
    "run.survey": "run.test.schedule",
}
# The arrays that a checkpoint or a run may be without, by the start of their names. Only format 2
# has `run.evaluation`, which the next check makes again. Whether a run has a test depends on `tol`.
OPTIONAL = ("used.digest", "rewind.digest", "run.due", "run.last", "run.test", "run.evaluation")
# The arrays that depend on the form of the curvature, which a later release may choose otherwise.
OF_FORM = ("run.test.schedule.measured.curvature.basis", "run.position.face")
# The passes that measuring has taken, which count whatever its form was.
SPENT = "run.test.schedule.spent"
# Up to 0.4.0, Orbax saved a stream's result without these.
STREAM_COUNTS = ("batches", "skipped")


def name_today(name: str) -> str:
    old = next((start for start in RENAMED if name.startswith(start)), None)
    return name if old is None else RENAMED[old] + name.removeprefix(old)


def is_of_state(name: str) -> bool:
    return name.startswith(OF_STATES)


def may_lack(name: str) -> bool:
    return name.startswith(OPTIONAL + OF_FORM)


def usable(stored: Shapes, ours: Shapes) -> list[str]:
    """Of the `stored` arrays. Curvature in another form is left out, and so is measured anew."""
    form = lambda shapes: {name: x for name, x in shapes.items() if name.startswith(OF_FORM)}
    left_out = () if form(stored) == form(ours) else ("run.test", *OF_FORM)
    return [name for name in stored if name == SPENT or not name.startswith(left_out)]


def facts_of_format_1(identity: Identity, saved: Facts) -> Facts:
    """This run, as far as format 1 recorded one."""
    facts = identity.facts | identity.format_1()
    if isinstance(saved.get("method"), dict) and "name" in saved["method"]:
        # It left out the arguments that were not Python numbers.
        facts["method"] = {k: v for k, v in facts["method"].items() if k in saved["method"]}
    # It had no constraints, so a run with any is another run.
    return {name: x for name, x in facts.items() if name in saved or name in ("bounds", "l1")}


def comparable(identity: Identity, facts: Facts) -> Facts:
    """Those of these `facts` that mean for this run what they did before format 4."""
    return {name: x for name, x in facts.items() if name not in identity.since_format_4}


# The states of 0.1.0 to 0.4.0 had the params' tree in every part, where they may now be packed.


class Change(NamedTuple):
    """To the fields of one class of state."""

    old: str  # their names
    mark: str  # one of them that tells this class from others
    apply: Callable[[Fields], Fields]


def _without(names: str) -> Callable[[Fields], Fields]:
    return lambda fields: {k: x for k, x in fields.items() if k not in names.split()}


def _with_last_gradient(fields: Fields) -> Fields:
    return {k.replace("last_updates", "last_gradient"): x for k, x in fields.items()}


def _with_cause(fields: Fields) -> Fields:
    """It was the negative of `clipped`."""
    cause = jax.tree.map(lambda x: np.int32(np.maximum(0, -np.asarray(x))), fields["clipped"])
    return fields | {
        "cause": cause,
        "clipped": jax.tree.map(lambda x: x * (x > 0), fields["clipped"]),
    }


def _with_least_spread(fields: Fields) -> Fields:
    """It was the size of `usual_spread`, whose sign said whether it holds."""
    size, holds = (jax.tree.map(fn, fields["usual_spread"]) for fn in (abs, lambda x: x < 0))
    return fields | {
        "usual_spread": size,
        "least_spread": jax.tree.map(abs, size),
        "spread_holds": holds,
    }


CHANGES: dict[type, Change] = {
    Audit: Change(
        "refreshes estimator_error peak_norm mismatches reshaped loss_ratios log_loss_ratio "
        "opposite_losses",
        "reshaped",
        _without("peak_norm mismatches reshaped"),
    ),
    RefreshRuleState: Change(
        "exact position travel rival_gain credit wait next_wait",
        "rival_gain",
        _without("travel rival_gain credit wait next_wait"),
    ),
    SdLBFGSState: Change(
        "memory gamma last_params last_updates pairs skipped damped evaluations",
        "damped",
        _with_last_gradient,
    ),
    SafeguardState: Change(
        "anchor anchor_value anchor_grad anchor_norm start_value radius clipped accepted "
        "rejections record_value record_norm idle_passes",
        "clipped",
        _with_cause,
    ),
    Measurement: Change(
        "curvature diagonal spread usual_spread plain_spread convex hidden rank least_share",
        "usual_spread",
        _with_least_spread,
    ),
}
# The parts that have been added, last in their classes. A new run starts with zeros in them.
ADDED: dict[str, Tree] = {"front": front.Front, "marquardt": Turns}
# For the classes that are packed, a part that has the params' shapes.
POINTS: dict[type, Callable[[Tree], Tree]] = {
    EstimatorState: lambda x: x["point"],
    OnlineSpiderState: lambda x: x["point"],
    SdLBFGSState: lambda x: x["last_params"],
    MomentumState: lambda x: x["offset"],
    AutoState: lambda x: x["safeguard"].anchor,
    OnlineAutoState: lambda x: x["anchor"],
    ConvergenceState: lambda x: x["origin"],
}


def for_pickle(kind: Tree) -> Tree:
    """What a pickle is to build in place of this `kind`: it, from the fields that it ever had."""
    if not isinstance(kind, type) or kind not in CHANGES | POINTS:
        return kind
    today: Tree = kind

    def completed(fields: Fields) -> Tree:
        point, last = POINTS[kind](fields), today._fields[-1]
        if last not in fields and kind is not SdLBFGSState:  # few of those have a front
            fields[last] = Turns.start(point) if last == "marquardt" else front.start(point)
        if kind is AutoState:
            fields["estimator"] = fields["estimator"]._replace(front=None)
        state = today(**fields)
        return packing.pack(state, point) if packing.is_worthwhile(point) else state

    def build(stub: type, *values: Tree) -> Tree:
        fields, change = dict(zip(today._fields, values, strict=False)), CHANGES.get(kind)
        if change and len(values) == len(change.old.split()):
            fields = change.apply(dict(zip(change.old.split(), values, strict=True)))
        if kind not in POINTS:
            return today(**fields)
        whole = completed
        for _ in range(min(map(np.ndim, jax.tree.leaves(fields)))):  # of runs under `vmap`
            whole = jax.vmap(whole)
        return whole(fields)

    return type(kind.__name__, (), {"__new__": build})


def upgraded(stored: Named, like: Named, order: Sequence[str] | None = None) -> Named:
    """The `stored` arrays, in the layout of those `like` them wherever that is a state's.

    They must be in the order of their tree, unless the names of the params are given in `order`.
    """

    def upgrade(node: Tree, wanted: Tree) -> Tree:
        if not isinstance(wanted, dict):
            return _packed(node, wanted, order) if isinstance(node, dict) else node
        if not isinstance(node, dict):
            return _unpacked(node, wanted)
        if wanted.keys() == {"value"} != node.keys():  # in a variable of Flax's NNX
            return {"value": upgrade(node, wanted["value"])}
        for change in CHANGES.values():
            if change.mark in node and node.keys() <= set(change.old.split()):
                node = change.apply(node)
        if wanted.keys() >= {"grad_norm", *STREAM_COUNTS}:
            node = dict.fromkeys(STREAM_COUNTS) | node
        for name, kind in ADDED.items():
            part = wanted.get(name)
            if name not in node and isinstance(part, dict) and part.keys() == set(kind._fields):
                node = node | {name: jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), part)}
        return {k: upgrade(x, wanted[k]) if k in wanted else x for k, x in node.items()}

    return _flat(upgrade(_nested(stored), _nested(like)))


def _packed(node: Fields, like: Tree, order: Sequence[str] | None) -> Tree:
    """Along the last axis. What does not fit is left as it is, for the caller to refuse."""
    parts, rows = _flat(node), np.shape(like)[:-1]
    if not np.ndim(like) or any(np.shape(x)[: len(rows)] != rows for x in parts.values()):
        return node
    names = list(parts) if order is None else sorted(parts, key=order.index)
    return np.concatenate([np.reshape(parts[k], (*rows, -1)) for k in names], -1)


def _unpacked(packed: Tree, like: Fields) -> Tree:
    """For params that have been sharded since."""
    parts, lead = _flat(like), np.ndim(packed) - 1
    sizes = [math.prod(np.shape(x)[lead:]) for x in parts.values()]
    if lead < 0 or sum(sizes) != packed.shape[-1]:
        return packed
    pieces = zip(parts.items(), np.split(packed, np.cumsum(sizes)[:-1], -1), strict=True)
    return _nested(
        {k: piece.reshape(*packed.shape[:lead], *x.shape[lead:]) for (k, x), piece in pieces}
    )


def _nested(arrays: Named) -> Fields:
    root: Fields = {}
    for name, x in arrays.items():
        (*parents, last), node = name.split("."), root
        for key in parents:
            node = node.setdefault(key, {})
        node[last] = x
    return root


def _flat(node: Fields, start: str = "") -> Named:
    found: Named = {}
    for key, x in node.items():
        found |= _flat(x, f"{start}{key}.") if isinstance(x, dict) else {start + key: x}
    return found
