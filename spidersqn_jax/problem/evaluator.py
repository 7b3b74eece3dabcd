"""Evaluations of an objective: within a program or, for NumPy, each by a program of its own."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np

from spidersqn_jax.data import meshes, samplers
from spidersqn_jax.problem import programs, threads
from spidersqn_jax.problem.objective import Objective, Part
from spidersqn_jax.transforms import backend, gradients, linalg
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """For a caller `on_host`, each answer comes from a small program, compiled on first use."""

    objective: Objective
    on_host: bool

    @property
    def constraints(self) -> Constraints | None:
        return self.objective.constraints

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Tree]:
        return self.in_parts(Objective.value_and_grad, params, like=(0.0, params))

    def batch_gradients(
        self, params: Tree, previous: Tree, cursor: jax.Array, index: jax.Array
    ) -> tuple[jax.Array, Tree, Tree, jax.Array]:
        """On a sweep's next batch: the loss, its gradient, that at `previous`, and the cursor."""
        return self.run(_batch_gradients, params, previous, cursor, index)

    def passes_cross_check(self, params: Tree, value: jax.Array) -> jax.Array:
        return self.run(Objective.passes_cross_check, params, value)

    def in_parts(self, fn: Callable[..., Tree], *args: Tree, like: Tree) -> Tree:
        """As `run`, for a sum over the rows, of which threads may take a `Part` each."""
        if not self.on_host or (count := self.objective.threads) == 1:
            return self.run(fn, *args, like=like)
        part = lambda k: self.run(_on_part(fn), *args, np.int32(k))
        if _ready(_on_part(fn)) in self._programs:
            return threads.total(part, count)
        first = part(0)  # or else each thread would compile it
        return threads.total(lambda k: part(k) if k else first, count)

    def run(self, fn: Callable[..., Tree], params: Tree, *args: Tree, like: Tree = 0.0) -> Tree:
        """`fn(objective, params, *args)`, sharded as `like` is."""
        if not self.on_host:
            return meshes.with_auto_axes(_ready(fn), self.objective, params, *args, like=like)
        program = programs.kept(self._programs, _ready(fn), (), self.objective.form.has_rules)
        objective, home = self._placed
        if not objective.rows.device.is_host:
            return backend.to_host(program(objective, *jax.device_put((params, *args), home)))
        # A CPU shares NumPy's memory, and `device_put` would take longer than a small loss does.
        with jax.transfer_guard_host_to_device("allow"):
            return jax.tree.map(lambda x: np.asarray(x)[()], program(objective, params, *args))

    @functools.cached_property
    def _placed(self) -> tuple[Objective, jax.sharding.Sharding | None]:
        """The objective on its device, and that device unless it is the default one."""
        home = meshes.home(self.objective)
        with backend.on_host(False):
            return meshes.settle(self.objective, home), home

    @functools.cached_property
    def _programs(self) -> dict[Hashable, Callable[..., Tree]]:
        return programs.of_kind(jax.tree.structure(self.objective))


@functools.cache
def _ready(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """`fn`, for an objective that may lack its totals, as it does in a user's own loop."""

    @functools.wraps(fn)
    def evaluate(objective: Objective, params: Tree, *args: Tree) -> Tree:
        with jax.numpy_rank_promotion("allow"), linalg.full_precision():
            return fn(
                objective if objective.totals else objective.with_totals(params), params, *args
            )

    return evaluate


@functools.cache
def _on_part(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """`fn`, with the number of a thread's part as its last argument."""
    return lambda objective, *args: fn(objective, *args[:-1], Part(args[-1], objective.threads))


def _batch_gradients(
    objective: Objective, params: Tree, previous: Tree, cursor: jax.Array, index: jax.Array
) -> tuple[jax.Array, Tree, Tree, jax.Array]:
    batch, cursor = samplers.sweep(
        objective.rows, objective.seed, cursor, objective.form.batch_size
    )
    value_fn = objective.on_batch(params, batch, index)
    value, grad = gradients.value_and_grad(value_fn, params, params)
    return value, grad, gradients.value_and_grad(value_fn, previous, params)[1], cursor
