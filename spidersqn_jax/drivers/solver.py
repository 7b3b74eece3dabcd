"""All that the drivers ask of an optimizer. No other driver knows an optimizer's state."""

import dataclasses
import functools
import operator

import chex
import jax
import jax.numpy as jnp
import optax

from spidersqn_jax import methods
from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import refresh_rule, safeguard
from spidersqn_jax.transforms.auto.active_set import Face
from spidersqn_jax.transforms.auto.convergence import ConvergenceState
from spidersqn_jax.transforms.auto.online import OnlineAutoState
from spidersqn_jax.transforms.auto.optimizer import AutoState
from spidersqn_jax.transforms.auto.safeguard import SafeguardState
from spidersqn_jax.transforms.auto.transformation import MeasuredAutoState, Measuring, with_room
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints, subgradient
from spidersqn_jax.transforms.estimators import EstimatorState
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.inspection import eval_params, find, replace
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
# On NumPy a step takes as long as the first number of entries. Where measured curvature makes up
# for fewer steps, a batch grows towards that, while the data makes the second number of batches.
HOST_STEP, HOST_BATCHES = 2**21, 48
# An epoch of auto_spider_sqn ends once its estimate is this share of tol: what is left is error.
EARLY_CHECK = 0.4

_OURS = (EstimatorState, OnlineSpiderState, SdLBFGSState)
_LINE_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)


@dataclasses.dataclass(frozen=True)
class Solver:
    """An optimizer, and what its state shows it to be.

    Of a `MeasuredAutoState`, a driver's `state` is just the `steps`. It holds the rest apart, as
    it does for other optimizers, and `update_with_test` puts the two together.
    """

    optimizer: optax.GradientTransformation
    state_shapes: optax.OptState = dataclasses.field(compare=False)
    is_default: bool = dataclasses.field(compare=False)  # auto_spider_sqn, with nothing around it

    @property
    def needs_full_gradient(self) -> bool:
        return self._has(EstimatorState)

    @functools.cached_property
    def judges_points(self) -> bool:
        """Whether a step from a checked point needs no batch, and gives a `verdict` on it."""
        return self._has(SafeguardState)

    @functools.cached_property
    def steers(self) -> bool:
        """Whether it can measure the curvature over all the params, step by it and test by it."""
        guards = find(self.state_shapes, SafeguardState)
        return len(guards) == 1 and not find(guards[0].anchor, optax.MaskedNode)

    @functools.cached_property
    def measures(self) -> bool:
        """Whether the user's own states of it have room for that."""
        return self._has(MeasuredAutoState)

    @property
    def sampler(self) -> samplers.Sampler:
        return samplers.sweep if self.judges_points else samplers.uniform

    def batch_size(self, rows: Rows, few_steps: bool, saved: int | None) -> int:
        """The default, or the one that a checkpoint has `saved` if that is a default too."""
        if not self.judges_points:
            return rows.count if self._has(_LINE_SEARCHES) else BATCH_SIZE
        rounded = lambda size: 16 * round(size / 16)
        plain = rounded(BATCH_FACTOR * rows.count**BATCH_POWER)
        usual = plain = rows.count if rows.count < FEW_ROWS else plain
        if rows.sparse:
            least = rounded(STEP_COST * (rows.row_entries + STEP_ENTRIES) / rows.row_cost)
            usual = max(plain, least)
            usual = usual if self.takes_batch_steps(usual / rows.count) else rows.count
        large = max(usual, rounded(min(rows.count / HOST_BATCHES, HOST_STEP / rows.row_cost)))
        if saved and saved in (plain, usual, large):
            return saved
        return large if few_steps else usual

    def takes_batch_steps(self, batch_fraction: float) -> bool:
        """Whether it may step from a point that has not been checked."""
        return not self.judges_points or refresh_rule.can_sample(batch_fraction)

    def init(self, params: optax.Params) -> optax.OptState:
        return _steps_alone(self.optimizer.init(params))

    def take(self, state: optax.OptState) -> optax.OptState:
        """A user's state, checked. Its curvature is measured anew, since the loss may be too."""
        state = _steps_alone(state)
        try:
            chex.assert_trees_all_equal_shapes(
                jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), float), state),
                _steps_alone(self.state_shapes),
            )
        except AssertionError as error:
            raise ValueError(
                "state does not belong to this optimizer and these params. Pass the optimizer of "
                "the run that gave it, or leave state out to start afresh."
            ) from error
        return state

    def to_report(
        self,
        parts: Tree,
        form: str | None,
        constrained: bool,
        stalled: jax.Array,
        converged: jax.Array,
    ) -> optax.OptState:
        """The state at the end of a run, in the classes that the user's optimizer has."""
        state, test, face = parts
        cause = xp.where(stalled, test.cause if test else 0, xp.int32(0))

        def report(own: Tree, steps: Tree) -> Tree:
            if isinstance(own, AutoState):
                return steps._replace(
                    safeguard=safeguard.with_cause(steps.safeguard, cause, converged)
                )
            if not isinstance(own, MeasuredAutoState):
                return steps
            fresh = with_room(steps, steps.safeguard.anchor, constrained)
            if not (test and form and self.steers):
                return fresh
            return fresh.holding(form, Measuring(steps, test._replace(cause=cause), face))

        is_auto = lambda node: isinstance(node, AutoState | MeasuredAutoState)
        return jax.tree.map(report, self.state_shapes, state, is_leaf=is_auto)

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
        if self.is_default:
            return self.optimizer.update(grads, state, params, value_fn=value_fn, **ours)
        # Optax's line searches refuse arguments that they don't know.
        extra = {"value": value, "grad": grads, "value_fn": value_fn}
        extra |= ours if self._has(_OURS) else {}  # type: ignore[arg-type]
        update = optax.with_extra_args_support(self.optimizer).update
        updates, new = update(grads, state, params, **extra)
        return updates, vectors.cast_like(new, state)

    def update_with_test(
        self, params: optax.Params, parts: Tree, *args: Tree, **ours: Tree
    ) -> tuple[optax.Updates, optax.OptState, ConvergenceState | None, Face | None]:
        """Likewise for these `parts`: the state, the convergence test and the face."""
        state, test, face = parts
        if not (test and self.steers):
            return *self.update(params, state, *args, **ours), test, face
        if self.is_default:
            updates, whole = self.update(params, Measuring(*parts), *args, **ours)
            return updates, *whole
        whole = replace(state, AutoState, lambda steps: Measuring(steps, test, face))
        updates, whole = self.update(params, whole, *args, **ours)
        [new] = find(whole, Measuring)
        return updates, _steps_alone(whole), new.test, new.face

    def last_point(self, state: AutoState) -> optax.Params:
        """Where the default's next step will want the batch's gradient, besides the params."""
        return state.estimator.point

    def evaluations(self, state: Tree) -> jax.Array:
        """How often the last step called `value_fn`."""
        if self.is_default:
            return state.estimator.evaluations
        counts = [part.evaluations for part in find(state, _OURS)]
        counts += [part.info.num_linesearch_steps for part in find(state, _LINE_SEARCHES)]
        return xp.int32(sum(counts) + len(find(state, OnlineAutoState)))  # one call every time

    def check_due(
        self, state: Tree, tol: chex.Numeric | None, constraints: Constraints | None
    ) -> jax.Array | None:
        """Whether the next step wants the full gradient. None if no step ever does."""
        estimators = [state.estimator] if self.is_default else find(state, EstimatorState)
        flags = [part.refresh_due for part in estimators]
        if self.judges_points and tol is not None:  # the paper's methods keep their period
            slopes = [subgradient(constraints, part.point, part.estimate) for part in estimators]
            flags += [vectors.norm(slopes) < EARLY_CHECK * tol]
        return functools.reduce(operator.or_, flags) if flags else None

    def verdict(self, state: optax.OptState) -> tuple[jax.Array, jax.Array]:
        """If it `judges_points`: whether it accepted the last, and whether it has stalled."""
        guards = find(state, SafeguardState)
        accepted = xp.array([guard.accepted for guard in guards]).all()
        return accepted, xp.array([safeguard.stalled(guard) for guard in guards]).all()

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
    is_default = methods.label(optimizer).get("name") == "auto_spider_sqn"
    return Solver(optimizer, jax.eval_shape(lambda p: optimizer.init(p), params), is_default)


def _steps_alone(state: optax.OptState) -> optax.OptState:
    return replace(state, (MeasuredAutoState, Measuring), lambda part: part.steps)
