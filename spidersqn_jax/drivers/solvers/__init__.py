"""An optimizer as a `run.Solver`: how it steps, and when it has finished."""

import optax

from spidersqn_jax import methods
from spidersqn_jax.drivers.solvers.auto import AutoSolver, DefaultSolver
from spidersqn_jax.drivers.solvers.plain import PlainSolver
from spidersqn_jax.stochastic.safeguard import SafeguardState


def solver_for(
    optimizer: optax.GradientTransformation, params: optax.Params
) -> AutoSolver | PlainSolver:
    if methods.label(optimizer).get("name") == "auto_spider_sqn":
        return DefaultSolver.of(optimizer, params)
    plain = PlainSolver.of(optimizer, params)
    return AutoSolver.of(optimizer, params) if plain.holds(SafeguardState) else plain
