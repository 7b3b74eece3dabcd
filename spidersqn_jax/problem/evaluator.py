"""The loss as the default optimizer sees it: an `Oracle`, and the gradients of batches."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Self

import jax
import numpy as np
from jax import lax

from spidersqn_jax.data import meshes, samplers
from spidersqn_jax.problem import programs, residuals, samples, sketches, threads
from spidersqn_jax.problem.objective import Objective, Part
from spidersqn_jax.transforms import backend, gradients, linalg, vectors
from spidersqn_jax.transforms.auto.oracle import Derivatives, Plan, Sketch, Traits
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """For a caller `on_host`, each answer comes from a small program, compiled on first use."""

    objective: Objective
    batch_fraction: float
    on_host: bool

    @property
    def plan(self) -> Plan:
        return self.objective.plan

    @property
    def constraints(self) -> Constraints | None:
        return self.objective.constraints

    @property
    def sample_share(self) -> float:
        return self.plan.count * self.plan.size / self.traits.rows

    @functools.cached_property
    def traits(self) -> Traits:
        objective, rows = self.objective, self.objective.rows
        return Traits(
            rows.count,
            rows.shards,
            rows.pass_time,
            self.batch_fraction,
            objective.has_scores,
            objective.is_linear,
        )

    def packed(self, params: Tree) -> Self:
        return dataclasses.replace(self, objective=self.objective.packed(params))

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Tree]:
        return self._in_parts(Objective.value_and_grad, params, like=(0.0, params))

    def batch_gradients(
        self, params: Tree, previous: Tree, cursor: jax.Array, index: jax.Array
    ) -> tuple[jax.Array, Tree, Tree, jax.Array]:
        """On a sweep's next batch: the loss, its gradient, that at `previous`, and the cursor."""
        return self.run(_batch_gradients, params, previous, cursor, index)

    def hessian_times(self, params: Tree, step: Tree) -> Tree:
        return self._in_parts(Objective.hessian_times, params, step, like=params)

    def hessian_times_each(self, params: Tree, steps: jax.Array) -> jax.Array:
        return self.run(_hessian_times_each, params, steps)

    def sketch(
        self, params: Tree, scales: Tree, turn: jax.Array, cursor: jax.Array
    ) -> tuple[Sketch, jax.Array]:
        return self.run(sketches.draw, params, scales, turn, cursor)

    def scatter(self, params: Tree, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.run(sketches.scatter, params, turn)

    def sample(
        self, params: Tree, turn: jax.Array, cursor: jax.Array
    ) -> tuple[Derivatives, jax.Array]:
        return self.run(samples.draw, params, turn, cursor)

    def gauss_newton(self, params: Tree, turn: jax.Array) -> jax.Array:
        if not (self.on_host and self.objective.rows.device.is_host):
            return self.run(residuals.gauss_newton, params, turn)
        # NumPy takes half of XLA's products for it, and keeps the digits of float64.
        assert self.plan.squares is not None
        matrix = linalg.gram_of(self.run(residuals.of_others, params))
        for draw in range(self.plan.squares.draws):
            matrix += linalg.gram_of(self.run(residuals.of_rows, params, turn, np.int32(draw)))
        return matrix

    def chord(self, params: Tree, point: Tree, turn: jax.Array) -> tuple[jax.Array, Tree]:
        return self.run(residuals.chord, params, point, turn, like=(0.0, params))

    def rest_hessian(self, params: Tree, steps: jax.Array) -> jax.Array:
        return self.run(_rest_hessian, params, steps)

    def rest_hessian_times(self, params: Tree, step: Tree) -> Tree:
        return self.run(_rest_hessian_times, params, step, like=params)

    def passes_cross_check(self, params: Tree, value: jax.Array) -> jax.Array:
        return self.run(Objective.passes_cross_check, params, value)

    def _in_parts(self, fn: Callable[..., Tree], *args: Tree, like: Tree) -> Tree:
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


def _rest_hessian_times(objective: Objective, params: Tree, step: Tree) -> Tree:
    return gradients.hessian_times(objective.apart_from_rows, params, step, objective.constraints)


def _hessian_times_each(objective: Objective, params: Tree, steps: jax.Array) -> jax.Array:
    return jax.vmap(_on_vector(Objective.hessian_times, objective, params))(steps)


def _rest_hessian(objective: Objective, params: Tree, steps: jax.Array) -> jax.Array:
    product = _on_vector(_rest_hessian_times, objective, params)
    return jax.vmap(product)(steps) if objective.plan.count else lax.map(product, steps)


def _on_vector(
    product: Callable[..., Tree], objective: Objective, params: Tree
) -> Callable[[jax.Array], jax.Array]:
    unravel = vectors.Unravel.to(vectors.widen(params))
    return lambda step: vectors.ravel(product(objective, params, unravel(step)))[0]
