"""All that is known of what earlier releases stored: checkpoints, and the layouts of the states.

An older checkpoint is read under today's names, with the values that a new run starts with in place
of the arrays that it lacks. The folder takes the newest format at its next save.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from spidersqn_jax import stages
from spidersqn_jax.checkpoints.identity import Facts, Identity
from spidersqn_jax.checkpoints.trees import Named
from spidersqn_jax.newton.stopping import Verdict
from spidersqn_jax.stages import MeasuredAutoState
from spidersqn_jax.stochastic.online import OnlineAutoState
from spidersqn_jax.stochastic.optimizer import AutoState
from spidersqn_jax.stochastic.safeguard import SafeguardState
from spidersqn_jax.transforms import front, packing
from spidersqn_jax.transforms.audit import Audit
from spidersqn_jax.transforms.estimators import EstimatorState
from spidersqn_jax.transforms.momentum import MomentumState
from spidersqn_jax.transforms.online import OnlineSpiderState
from spidersqn_jax.transforms.sdlbfgs import SdLBFGSState
from spidersqn_jax.transforms.vectors import Tree

Shapes = dict[str, tuple[int, ...]]
Fields = dict[str, Tree]

FORMAT = 4
# The starts of the names of a checkpoint's states.
OF_STATES = ("run.position.state.", "run.state.", "run.newton.")
# The passes that measuring has taken, which count whatever kind of curvature it gave.
SPENT = "run.newton.passes"
# Names in formats 2 and 3, and what they are today.
RENAMED = {
    "run.survey.moved": "run.due",
    "run.survey.spent": SPENT,
    "run.test.schedule.spent": SPENT,
}
# The starts of the names of their other measurements, which are made anew.
DROPPED = ("run.survey.", "run.test.", "run.position.face.")
# The arrays that a checkpoint or a run may be without, by the start of their names. Only format 2
# has `run.evaluation`, which the next check makes again. Whether a run measures depends on `tol`.
OPTIONAL = ("used.digest", "rewind.digest", "run.due", "run.last", "run.newton", "run.evaluation")
# Up to 0.4.0, Orbax saved a stream's result without these.
STREAM_COUNTS = ("batches", "skipped")


def name_today(name: str) -> str:
    return RENAMED.get(name, name)


def is_of_state(name: str) -> bool:
    return name.startswith(OF_STATES)


def may_lack(name: str) -> bool:
    return name.startswith(OPTIONAL + DROPPED)


def usable(stored: Shapes, ours: Shapes) -> list[str]:
    """Of the `stored` arrays. Curvature of another kind is left out, and so is measured anew."""
    kind = lambda shapes: {name: x for name, x in shapes.items() if name.startswith("run.newton.")}
    left_out = DROPPED + (() if kind(stored) == kind(ours) else ("run.newton.",))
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


def _with_position(fields: Fields) -> Fields:
    """It was in a part of its own, of which a pickle keeps no more."""
    rule = fields["refresh_rule"]
    position = rule["position"] if isinstance(rule, dict) else rule
    return _without("refresh_rule")(fields) | {"position": position}


CHANGES: dict[type, Change] = {
    Audit: Change(
        "refreshes estimator_error peak_norm mismatches reshaped loss_ratios log_loss_ratio "
        "opposite_losses",
        "reshaped",
        _without("peak_norm mismatches reshaped"),
    ),
    AutoState: Change(
        "estimator model refresh_rule safeguard memory", "refresh_rule", _with_position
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
}
# For the classes that are packed, a part that has the params' shapes.
POINTS: dict[type, Callable[[Tree], Tree]] = {
    EstimatorState: lambda x: x["point"],
    OnlineSpiderState: lambda x: x["point"],
    SdLBFGSState: lambda x: x["last_params"],
    MomentumState: lambda x: x["offset"],
    AutoState: lambda x: x["safeguard"].anchor,
    OnlineAutoState: lambda x: x["anchor"],
}
# Where the default's classes were, and those of its modules that are now in `stochastic`.
OLD_PACKAGE = "spidersqn_jax.transforms.auto."
MOVED = ("model", "online", "optimizer", "safeguard", "scaling", "step_size")


def for_pickle(module: str, name: str, find: Callable[[str, str], Tree]) -> Tree:
    """What a pickle is to build for a class of this `name`, given how to `find` one of today's."""
    if not module.startswith(OLD_PACKAGE):
        return _from_any_fields(find(module, name))
    if (last := module.removeprefix(OLD_PACKAGE)) in MOVED:
        return _from_any_fields(find(f"spidersqn_jax.stochastic.{last}", name))
    kept = {
        "RefreshRuleState": lambda fields: fields[1],  # its position
        "ConvergenceState": lambda fields: (fields[5], fields[7]),  # its origin, and `converged`
        "MeasuredAutoState": lambda fields: _measured(fields[0], *fields[1]),
    }
    return type(name, (), {"__new__": lambda _, *x: kept[name](x) if name in kept else None})


def _measured(steps: AutoState, params: Tree, converged: Tree) -> MeasuredAutoState:
    """With zeros for the solver, which then begins at the best point of the `steps`."""
    rooms: Tree = stages.with_room
    for _ in range(np.ndim(converged)):  # of runs under `vmap`
        rooms = jax.vmap(rooms)
    blank = _zeros(jax.eval_shape(rooms, steps, params))
    return blank._replace(steps=steps, solver=blank.solver._replace(verdict=_verdict(converged)))


def _zeros(like: Tree) -> Tree:
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)


def _verdict(converged: Tree) -> Tree:
    return jax.tree.map(lambda x: np.int32(np.asarray(x) * Verdict.CONVERGED.value), converged)


def _from_any_fields(kind: Tree) -> Tree:
    """What builds this `kind` from the fields that it ever had."""
    if not isinstance(kind, type) or kind not in CHANGES | POINTS:
        return kind
    today: Tree = kind

    def completed(fields: Fields) -> Tree:
        point, last = POINTS[kind](fields), today._fields[-1]
        if last not in fields and kind is not SdLBFGSState:  # few of those have a front
            fields[last] = front.start(point)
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
        part = wanted.get("front")
        if (
            "front" not in node
            and isinstance(part, dict)
            and part.keys() == set(front.Front._fields)
        ):
            node = node | {"front": _zeros(part)}
        if node.keys() >= {"steps", "test"} and wanted.keys() == set(MeasuredAutoState._fields):
            blank, verdict = _zeros(wanted), _verdict(node["test"]["converged"])
            node = blank | {
                "steps": node["steps"],
                "solver": blank["solver"] | {"verdict": verdict},
            }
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
