"""All that the drivers ask of an optimizer. No other driver knows an optimizer's state."""

import dataclasses
import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import optimizer, refresh_rule, safeguard
from spidersqn_jax.transforms.auto.active_set import Face
from spidersqn_jax.transforms.auto.online import OnlineAutoState
from spidersqn_jax.transforms.auto.optimizer import AutoState
from spidersqn_jax.transforms.auto.refresh import Setting
from spidersqn_jax.transforms.auto.safeguard import SafeguardState
from spidersqn_jax.transforms.constraints import Constraints, subgradient
from spidersqn_jax.transforms.estimators import EstimatorState
from spidersqn_jax.transforms.gradients import Cue, ValueFn
from spidersqn_jax.transforms.inspection import eval_params, find
from spidersqn_jax.transforms.online import OnlineSpiderState
from spidersqn_jax.transforms.sdlbfgs import SdLBFGSState
from spidersqn_jax.transforms.vectors import Tree

# The paper's batch size.
BATCH_SIZE = 256
# That of auto_spider_sqn is 240 at 10,000 rows and 6,000 at a million. Smaller batches save few
# passes, and pay the fixed cost of a step more often. With few rows it does not sample at all.
# Checkpoints record the batch size, so those made with an older default must keep theirs.
BATCH_FACTOR, BATCH_POWER = 0.38, 0.7
FEW_ROWS = 1024
# Its step takes as long as the first number of dense entries for each feature, and its fixed cost
# is that of the second number of features.
STEP_COST, STEP_ENTRIES = 100, 2048
# An epoch of auto_spider_sqn ends once its estimate is this share of tol: what is left is error.
EARLY_CHECK = 0.4

_OURS = (EstimatorState, OnlineSpiderState, SdLBFGSState)
_LINE_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)


class Verdict(NamedTuple):
    """What an optimizer made of the point that was last checked."""

    accepted: jax.Array
    stalled: jax.Array


@dataclasses.dataclass(frozen=True)
class Solver:
    """An optimizer, and what its state shows it to be."""

    optimizer: optax.GradientTransformation
    state_shapes: optax.OptState = dataclasses.field(compare=False)

    @property
    def needs_full_gradient(self) -> bool:
        return self._has(EstimatorState)

    @functools.cached_property
    def judges_points(self) -> bool:
        """Whether a step from a checked point needs no batch, and gives a `verdict` on it."""
        return self._has(SafeguardState)

    @functools.cached_property
    def takes_curvature(self) -> bool:
        """Whether its steps can rest on curvature that was measured over all the params."""
        guards = find(self.state_shapes, SafeguardState)
        return len(guards) == 1 and not find(guards[0].anchor, optax.MaskedNode)

    @property
    def treats_leaves_alike(self) -> bool:
        """Whether the params may as well be one vector."""
        return isinstance(self.state_shapes, AutoState)

    @property
    def sampler(self) -> samplers.Sampler:
        return samplers.sweep if self.judges_points else samplers.uniform

    def default_batch_size(self, rows: int) -> int:
        if self.judges_points:
            return rows if rows < FEW_ROWS else 16 * round(BATCH_FACTOR * rows**BATCH_POWER / 16)
        return rows if self._has(_LINE_SEARCHES) else BATCH_SIZE

    def quickest_batch_size(self, rows: Rows) -> int:
        """The default, unless the rows are so sparse that its step would take longer than they."""
        size = self.default_batch_size(rows.count)
        if not (self.judges_points and rows.sparse):
            return size
        least = 16 * round(STEP_COST * (rows.row_entries + STEP_ENTRIES) / rows.row_cost / 16)
        return (
            max(size, least)
            if self.takes_batch_steps(max(size, least) / rows.count)
            else rows.count
        )

    def takes_batch_steps(self, batch_fraction: float) -> bool:
        """Whether it may step from a point that has not been checked."""
        return not self.judges_points or refresh_rule.can_sample(batch_fraction)

    def check_state(self, state: optax.OptState) -> None:
        try:
            chex.assert_trees_all_equal_shapes(
                jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), float), state),
                self.state_shapes,
            )
        except AssertionError as error:
            raise ValueError(
                "state does not belong to this optimizer and these params. Pass the optimizer of "
                "the run that gave it, or leave state out to start afresh."
            ) from error

    def update(
        self,
        params: optax.Params,
        state: optax.OptState,
        value: jax.Array,
        grads: optax.Updates,
        value_fn: ValueFn,
        **ours: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        """The step and the next state. Only our own transformations are given `ours`."""
        # Optax's line searches refuse arguments that they don't know.
        extra = {"value": value, "grad": grads, "value_fn": value_fn}
        extra |= ours if self._has(_OURS) else {}  # type: ignore[arg-type]
        update = optax.with_extra_args_support(self.optimizer).update
        updates, new = update(grads, state, params, **extra)
        return updates, vectors.cast_like(new, state)

    def constrained_update(
        self, params: optax.Params, state: AutoState, value_fn: ValueFn, cue: Cue, setting: Setting
    ) -> tuple[optax.Updates, AutoState, Face | None]:
        """Likewise under constraints, which only `auto_spider_sqn` is given, and the next face."""
        updates, new, face = optimizer.update(cue.grad, state, params, setting, value_fn, None, cue)
        return updates, vectors.cast_like(new, state), face

    def evaluations(self, state: optax.OptState) -> jax.Array:
        """How often the last step called `value_fn`."""
        counts = [part.evaluations for part in find(state, _OURS)]
        counts += [part.info.num_linesearch_steps for part in find(state, _LINE_SEARCHES)]
        return jnp.int32(sum(counts) + len(find(state, OnlineAutoState)))  # one call every time

    def check_due(
        self, state: optax.OptState, tol: chex.Numeric | None, constraints: Constraints | None
    ) -> jax.Array | None:
        """Whether the next step wants the full gradient. None if no step ever does."""
        estimators = find(state, EstimatorState)
        flags = [part.refresh_due for part in estimators]
        if self.judges_points and tol is not None:  # the paper's methods keep their period
            slopes = [subgradient(constraints, part.point, part.estimate) for part in estimators]
            flags += [vectors.norm(slopes) < EARLY_CHECK * tol]
        return jnp.array(flags).any() if flags else None

    def verdict(self, state: optax.OptState) -> Verdict:
        """After a step from a checked point, if the solver `judges_points`."""
        guards = find(state, SafeguardState)
        accepted = jnp.array([guard.accepted for guard in guards]).all()
        return Verdict(accepted, jnp.array([safeguard.stalled(guard) for guard in guards]).all())

    def blame(self, state: optax.OptState, flag: jax.Array, cause: jax.Array) -> optax.OptState:
        """If `flag` holds, note for `diagnose` why the run has stalled."""
        is_guard = lambda node: isinstance(node, SafeguardState)
        note = lambda node: safeguard.blame(node, flag, cause) if is_guard(node) else node
        return jax.tree.map(note, state, is_leaf=is_guard)

    def last_evaluation(self, state: optax.OptState) -> tuple[jax.Array, optax.Updates] | None:
        """The last batch's loss and gradient at the new params, if a line search has them."""
        searches = find(state, optax.ScaleByZoomLinesearchState)
        return (searches[0].value, searches[0].grad) if searches else None

    def skipped(self, old: optax.OptState, new: optax.OptState) -> jax.Array | None:
        """Whether the last step dropped its batch as not finite. None if it leaves that to us.

        The online default has to see such a batch, to tell bad data from a step to take back.
        """
        parts = find((old, new), OnlineAutoState)
        return parts[len(parts) // 2].skipped > parts[0].skipped if parts else None

    def candidates(self, params: optax.Params, state: optax.OptState) -> list[optax.Params]:
        """The points that a stream's run might report."""
        points = [eval_params(state, params)]
        if isinstance(state, OnlineAutoState):  # its last step has not been judged yet
            points.append(vectors.cast_like(state.anchor, params))
        return points

    def _has(self, kinds: type | tuple[type, ...]) -> bool:
        return bool(find(self.state_shapes, kinds))


def solver_for(optimizer: optax.GradientTransformation, params: optax.Params) -> Solver:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax GradientTransformation, but got {optimizer!r}. Call the "
            "factory, as in optimizer=optax.adam(1e-3)."
        )
    leaves, structure = jax.tree.flatten(params)
    return _solver(optimizer, structure, tuple((x.shape, x.dtype) for x in leaves))


@functools.lru_cache(maxsize=16)
def _solver(
    optimizer: optax.GradientTransformation, structure: chex.PyTreeDef, types: tuple[Tree, ...]
) -> Solver:
    params = structure.unflatten(jax.ShapeDtypeStruct(*x) for x in types)
    return Solver(optimizer, jax.eval_shape(lambda p: optimizer.init(p), params))
