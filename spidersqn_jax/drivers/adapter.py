"""Any Optax optimizer, as the drivers call it. Its state shows what it holds."""

import dataclasses
import functools
import operator
from typing import Self

import jax
import optax

from spidersqn_jax.inspection import eval_params, find, outermost, replace
from spidersqn_jax.stages import without_measurements
from spidersqn_jax.stochastic.online import OnlineAutoState
from spidersqn_jax.transforms import gradients, linalg, packing, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.estimators import EstimatorState
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.online import OnlineSpiderState
from spidersqn_jax.transforms.sdlbfgs import SdLBFGSState
from spidersqn_jax.transforms.vectors import Tree

LINE_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)
_OURS = (EstimatorState, OnlineSpiderState, SdLBFGSState)


@dataclasses.dataclass(frozen=True)
class Adapter:
    optimizer: optax.GradientTransformation
    state_shapes: optax.OptState = dataclasses.field(compare=False)

    @classmethod
    def of(cls, optimizer: optax.GradientTransformation, params: optax.Params) -> Self:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an Optax GradientTransformation, but got {optimizer!r}. Call "
                "the factory, as in optimizer=optax.adam(1e-3)."
            )
        return cls(optimizer, _state_shapes(optimizer, vectors.Unravel.to(params)))

    def holds(self, kinds: type | tuple[type, ...]) -> bool:
        return bool(outermost(self.state_shapes, kinds))

    @property
    def needs_full_gradient(self) -> bool:
        return self.holds(EstimatorState)

    def init(self, params: optax.Params) -> optax.OptState:
        """Without room for measured curvature, which a run holds apart."""
        return without_measurements(self.optimizer.init(params))

    def take(self, state: optax.OptState, params: optax.Params) -> optax.OptState:
        """A user's state, checked. Its curvature is measured anew, since the loss may be too."""
        state = without_measurements(state)
        # A pickle does not show whether its SdLBFGS had an estimator before it.
        bare = lambda x: replace(x, SdLBFGSState, lambda part: part._replace(front=None))
        if not _fits(bare(state), bare(without_measurements(self.state_shapes)), params):
            raise ValueError(
                "state does not belong to this optimizer and these params. Pass the optimizer of "
                "the run that gave it, or leave state out to start afresh."
            )
        return state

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
        extra = {"value": value, "grad": grads, "value_fn": gradients.ignoring_ours(value_fn)}
        extra |= ours if self.holds(_OURS) else {}  # type: ignore[arg-type]
        update = self.optimizer.update
        # `MultiSteps` passes extra arguments on, although its class does not say so.
        if not isinstance(getattr(update, "__self__", None), optax.MultiSteps):
            update = optax.with_extra_args_support(self.optimizer).update
        with linalg.full_precision():  # a line search differentiates `value_fn` by itself
            updates, new = update(grads, state, params, **extra)
        return updates, vectors.cast_like(new, state)

    def evaluations(self, state: Tree) -> jax.Array:
        """How often the last step called `value_fn`."""
        counts = [part.evaluations for part in find(state, _OURS)]
        counts += [part.info.num_linesearch_steps for part in find(state, LINE_SEARCHES)]
        return xp.int32(sum(counts) + len(find(state, OnlineAutoState)))  # one call every time

    def refresh_due(self, state: Tree) -> jax.Array | None:
        """Whether the next step wants the full gradient. None if no step ever does."""
        flags = [part.refresh_due for part in find(state, EstimatorState)]
        return functools.reduce(operator.or_, flags) if flags else None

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
            points.append(vectors.cast_like(packing.as_tree(state.anchor, params), params))
        return points


def _fits(state: optax.OptState, shapes: optax.OptState, params: optax.Params) -> bool:
    """Whether it has these `shapes`, or would if it were packed."""
    layout = lambda tree: (jax.tree.structure(tree), vectors.shapes(tree))
    if layout(state) == layout(shapes):
        return True
    try:
        packed = [jax.eval_shape(lambda x: packing.pack(x, params), x) for x in (state, shapes)]
    except (TypeError, ValueError):
        return False
    return layout(packed[0]) == layout(packed[1])


@functools.lru_cache(maxsize=16)
def _state_shapes(optimizer: optax.GradientTransformation, like: vectors.Unravel) -> optax.OptState:
    params = like.structure.unflatten(jax.ShapeDtypeStruct(*x) for x in like.types)
    return jax.eval_shape(lambda p: optimizer.init(p), params)
