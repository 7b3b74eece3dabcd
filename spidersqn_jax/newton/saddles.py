"""The way down from a stationary point that is a saddle or a maximum."""

from typing import NamedTuple

import jax

from spidersqn_jax.newton import linearisation, stopping
from spidersqn_jax.newton.interfaces import Oracle
from spidersqn_jax.newton.model import Step
from spidersqn_jax.newton.stopping import Run
from spidersqn_jax.transforms import conjugate_gradients, constraints, noise, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# The search for negative curvature ends after so many products.
MOST_PRODUCTS = 16
# Curvature under this share of the measured one is none.
FLAT = 1e-3


class Found(NamedTuple):
    there: jax.Array  # whether the run has converged
    saddle: jax.Array  # whether it is at one instead
    cut: jax.Array  # whether constraints have cut the way down
    step: Step
    passes: jax.Array


def rule_out(
    run: Run, step: Step, oracle: Oracle, there: jax.Array, level: jax.Array, budget: jax.Array
) -> Found:
    """For a run that seems to be `there`, or at least at a `level` spot."""
    at, limits, passes = run.at, oracle.constraints, vectors.scalar(0, run.at.params)
    complete = oracle.plan.kind.complete
    # A matrix has seen any saddle, but not whether corners block the way. Linear scores have one
    # only at a start.
    if complete and (limits is None or (oracle.traits.linear and not limits.penalty)):
        way = run.curvature.own.downhill
        saddle = level & way.any() & (limits is None or run.evaluations == 1)
    else:
        # A way off a saddle that has gained nothing proves a minimum.
        tried = at.value >= run.progress.saddle_value - stopping.rounding(at, run.noise)
        doubted = (
            level & run.curvature.own.downhill.any() if complete else there & ~run.curvature.convex
        )
        wanted, nothing = doubted & ~tried, (vectors.zeros(at.params), passes)
        way, passes = run_if(wanted, lambda: _downhill(run, oracle, budget), nothing)
        saddle = vectors.any_of(way)
        there = there & ~(wanted & (passes + 1 > budget))  # a search cut short shows nothing

    # Its gain is well above the rounding of the loss.
    length = xp.sqrt(oracle.traits.eps**0.5 * xp.where(at.value == 0, 1, xp.abs(at.value)))
    move = vectors.scale(xp.copysign(length, -vectors.dot(way, step.slope)), way)
    end, cut = vectors.add(at.params, move), xp.array(False)
    if limits:
        end, cut = run_if(saddle, lambda: _inside(run, limits, move), (end, cut))
    return Found(
        there & ~saddle, saddle, cut, vectors.where(saddle, step._replace(end=end), step), passes
    )


def _inside(run: Run, limits: Constraints, move: Tree) -> tuple[Tree, jax.Array]:
    """The end of the `move` or of its opposite, whichever loses less, and whether it loses much."""
    ends = [vectors.add_scaled(run.at.params, sign, move) for sign in (1, -1)]
    inside = [constraints.project(limits, end) for end in ends]
    lost, other, whole = vectors.norms(*map(vectors.sub, inside, ends), move)
    end = vectors.where(other < lost / 2, *inside[::-1])
    return end, xp.minimum(lost, other) > stopping.EXACT * whole


def _downhill(run: Run, oracle: Oracle, budget: jax.Array) -> tuple[Tree, jax.Array]:
    """A step along which the curvature is -1, or else zeros, and the passes.

    Conjugate gradients cannot solve for a random vector without meeting any negative curvature.
    """
    at, limits, movable = run.at, oracle.constraints, None
    hessian, allowed = lambda step: oracle.hessian_times(at.params, step), lambda step: step
    if limits and limits.penalty:
        local = linearisation.around(limits, at.params, at.grad, run.curvature.scales)
        hessian, allowed = local.hessian(hessian), local.move
    elif limits:
        loose = constraints.loose(limits, at.params, at.grad)
        movable = vectors.each(
            lambda x, y: x | (y != 0), constraints.free(limits, at.params), loose
        )
    whiten, unwhiten = run.curvature.metric.whitening(movable)
    probe = constraints.only(movable, noise.uniform(at.params, run.progress.idle))
    product, unsolved = lambda x: whiten(hessian(unwhiten(x))), lambda now: now.square > 10 * FLAT
    found = conjugate_gradients.solve(product, probe, unsolved, xp.minimum(budget, MOST_PRODUCTS))
    concave = found.bend < -FLAT * vectors.dot(found.direction, found.direction)
    length = xp.where(concave, xp.abs(found.bend) ** -0.5, 0)
    way = allowed(unwhiten(vectors.scale(length, found.direction)))
    return way, vectors.scalar(found.products, at.params)
