"""An objective as the `Oracle` of the quasi-Newton solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from spidersqn_jax.newton.interfaces import Noise, Plan, Products, Sketch, Traits
from spidersqn_jax.problem import bootstrap, hessians, residuals, sketches
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import constraints, linalg, packing, vectors
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree


@dataclasses.dataclass(frozen=True)
class LossOracle:
    evaluator: Evaluator
    eps: float = 0
    _forms: dict[object, Self] = dataclasses.field(default_factory=dict)

    @property
    def plan(self) -> Plan:
        return self.evaluator.objective.plan

    @property
    def constraints(self) -> Constraints | None:
        return self.evaluator.constraints

    @property
    def on_host(self) -> bool:
        return self.evaluator.on_host

    @functools.cached_property
    def traits(self) -> Traits:
        objective, size = self.evaluator.objective, sum(map(int, map(np.prod, self.plan.shapes)))
        known = objective.has_scores, objective.is_linear, self.eps
        return Traits(objective.rows.count, size, objective.rows.pass_time, *known)

    def taking(self, point: Tree, params: Tree) -> Self:
        unravel, flat = vectors.Unravel.to(params), not packing.is_alike(point, params)
        if self.on_host and (unravel, flat) in self._forms:
            return self._forms[unravel, flat]
        evaluator, old = self.evaluator, self.evaluator.objective
        if unravel != vectors.Unravel.to(point):
            limits = old.constraints
            limits = constraints.as_vectors(limits, params) if limits and flat else limits
            new = dataclasses.replace(
                old, unpack=_Unpack(unravel, flat, old.unpack), constraints=limits
            )
            evaluator = Evaluator(new, self.on_host)
        eps = max(float(jnp.finfo(dtype).eps) for _, dtype in unravel.types)
        self._forms[unravel, flat] = found = type(self)(evaluator, eps)
        return found

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Tree]:
        return self.evaluator.value_and_grad(params)

    def noise(self, params: Tree) -> Noise:
        return bootstrap.noise(self.evaluator, params)

    def slope(self, params: Tree, step: Tree, noise: Noise) -> tuple[jax.Array, jax.Array]:
        return bootstrap.slope(self.evaluator, params, step, noise)

    def hessian_times(self, params: Tree, step: Tree) -> Tree:
        return self.evaluator.in_parts(Objective.hessian_times, params, step, like=params)

    def hessian_times_each(self, params: Tree, steps: jax.Array) -> jax.Array:
        return self.evaluator.run(hessians.on_all_rows, params, steps)

    def sampled_hessian(
        self, params: Tree, steps: jax.Array, draws: jax.Array, exact: jax.Array
    ) -> Products:
        return self.evaluator.run(hessians.sampled, params, steps, draws, exact)

    def rest_hessian(self, params: Tree, steps: jax.Array) -> jax.Array:
        return self.evaluator.run(hessians.of_rest, params, steps)

    def rest_hessian_times(self, params: Tree, step: Tree) -> Tree:
        return self.evaluator.run(hessians.of_rest_times, params, step, like=params)

    def sketch(
        self, params: Tree, scales: Tree, turn: jax.Array, cursor: jax.Array
    ) -> tuple[Sketch, jax.Array]:
        return self.evaluator.run(sketches.draw, params, scales, turn, cursor)

    def gauss_newton(self, params: Tree, turn: jax.Array) -> jax.Array:
        run = self.evaluator.run
        if not (self.on_host and self.evaluator.objective.rows.device.is_host):
            return run(residuals.gauss_newton, params, turn)
        # NumPy takes half of XLA's products for it, and keeps the digits of float64.
        assert self.plan.squares is not None
        matrix = linalg.gram_of(run(residuals.of_others, params))
        for draw in range(self.plan.squares.draws):
            matrix += linalg.gram_of(run(residuals.of_rows, params, turn, np.int32(draw)))
        return matrix

    def chord(self, params: Tree, point: Tree, turn: jax.Array) -> tuple[jax.Array, Tree]:
        return self.evaluator.run(residuals.chord, params, point, turn, like=(0.0, params))


@dataclasses.dataclass(frozen=True)
class _Unpack:
    """From the solver's point, which is widened, to the params. Equal ones share a program."""

    unravel: vectors.Unravel
    flat: bool
    outer: Callable[[Tree], Tree] | None

    def __call__(self, point: Tree) -> Tree:
        leaves = jax.tree.leaves(self.unravel(point) if self.flat else point)
        pairs = zip(leaves, self.unravel.types, strict=True)
        params = self.unravel.structure.unflatten(x.astype(dtype) for x, (_, dtype) in pairs)
        return self.outer(params) if self.outer else params
