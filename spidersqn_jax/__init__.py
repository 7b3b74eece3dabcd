"""Stochastic quasi-Newton optimizers for JAX, in the Optax style."""

from spidersqn_jax import datasets, losses, penalties, theory
from spidersqn_jax.checkpoints.loading import load_state
from spidersqn_jax.diagnosis import diagnose
from spidersqn_jax.drivers.minimize import minimize
from spidersqn_jax.drivers.prepare import prepare_step
from spidersqn_jax.drivers.results import History, Result, Status, Sweep
from spidersqn_jax.drivers.stream import minimize_stream
from spidersqn_jax.drivers.sweeps.grid import penalty_grid
from spidersqn_jax.drivers.sweeps.sweep import sweep
from spidersqn_jax.inference.covariance import covariance, standard_errors
from spidersqn_jax.inspection import converged, eval_params
from spidersqn_jax.methods import (
    auto_spider_sqn,
    online_auto_spider_sqn,
    online_spider_sqn,
    online_spider_sqn_m,
    online_spider_sqn_med,
    online_spider_sqn_mer,
    sdlbfgs,
    sdlbfgs_vr,
    spider_boost,
    spider_med,
    spider_sqn,
    spider_sqn_m,
    spider_sqn_med,
    spider_sqn_mer,
)
from spidersqn_jax.transforms.estimators import spider, svrg
from spidersqn_jax.transforms.momentum import coupled_momentum
from spidersqn_jax.transforms.sdlbfgs import scale_by_sdlbfgs

__version__ = "0.4.0"
__all__ = [
    "History",
    "Result",
    "Status",
    "Sweep",
    "auto_spider_sqn",
    "converged",
    "coupled_momentum",
    "covariance",
    "datasets",
    "diagnose",
    "eval_params",
    "load_state",
    "losses",
    "minimize",
    "minimize_stream",
    "online_auto_spider_sqn",
    "online_spider_sqn",
    "online_spider_sqn_m",
    "online_spider_sqn_med",
    "online_spider_sqn_mer",
    "penalties",
    "penalty_grid",
    "prepare_step",
    "scale_by_sdlbfgs",
    "sdlbfgs",
    "sdlbfgs_vr",
    "spider",
    "spider_boost",
    "spider_med",
    "spider_sqn",
    "spider_sqn_m",
    "spider_sqn_med",
    "spider_sqn_mer",
    "standard_errors",
    "svrg",
    "sweep",
    "theory",
]
