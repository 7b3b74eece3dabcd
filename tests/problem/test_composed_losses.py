"""Losses composed at random have the same value and gradient in chunks as they have whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spidersqn_jax as sq
from spidersqn_jax.data.rows import rows_of
from spidersqn_jax.problem import form, numeric_check, objective
from spidersqn_jax.problem.loss import bind

N, D, CHUNK = 44, 4, 16
RNG = np.random.default_rng(0)
DATA = {
    "x": (RNG.normal(size=(N, D)) + np.linspace(-1, 1, N)[:, None]).astype(np.float32),
    "w": np.linspace(0.2, 3, N, dtype=np.float32),
    "label": RNG.integers(D, size=N, dtype=np.int32),
    "seed": RNG.integers(2**31, size=(N, 2)).astype(np.uint32),
}
POINT = RNG.normal(size=(D, D)).astype(np.float32) / 2
TABLE, KEY = RNG.normal(size=100).astype(np.float32), jax.random.key(1)


def through_a_ref(h):
    ref = jax.new_ref(jnp.zeros(D))
    jax.ref.addupdate(ref, (), h.mean(0))
    return h - ref[...] ** 2


def column(x):
    return x[:, None]


# Each takes a matrix with a row for each example, the params and the batch, and gives another.
ROW_WISE = {
    "tanh": lambda h, p, b: jnp.tanh(h),
    "softplus": lambda h, p, b: jax.nn.softplus(h),
    "layer": lambda h, p, b: -h @ p,
    "softmax": lambda h, p, b: jax.nn.softmax(h),
    "layer norm": lambda h, p, b: jax.nn.standardize(h),
    "weights": lambda h, p, b: h * column(b["w"]),
    "shares": lambda h, p, b: h * column(b["w"] / b["w"].max()),
    "count": lambda h, p, b: h * 50 / len(h),
    "where": lambda h, p, b: jnp.where(column(b["label"] > 1), h, -h / 2),
    "embedding": lambda h, p, b: h + p[b["label"]],
    "own entry": lambda h, p, b: h * column(h[jnp.arange(len(h)), b["label"]]),
    "along axis": lambda h, p, b: h + jnp.take_along_axis(h, column(b["label"]), 1),
    "cumsum": lambda h, p, b: jnp.cumsum(h, 1),
    "sort": lambda h, p, b: jnp.sort(h, 1),
    "shift": lambda h, p, b: jnp.pad(h[:, 1:], ((0, 0), (0, 1))),
    "set": lambda h, p, b: h.at[:, 0].set(b["w"]),
    "flat": lambda h, p, b: jnp.sin(h.ravel()).reshape(h.shape),
    "transposed": lambda h, p, b: (p @ h.T).T,
    "map": lambda h, p, b: lax.map(lambda row: row[::-1] * p[0], h),
    "layers": lambda h, p, b: lax.scan(lambda h, w: (jnp.tanh(h + w), None), h, p)[0],
    "cond": lambda h, p, b: lax.cond(p[0, 0] > 0, jnp.sin, jnp.cos, h),
    "remat": lambda h, p, b: jax.checkpoint(lambda h: jnp.sin(h @ p))(h),
    "own keys": lambda h, p, b: h * column(jax.vmap(jax.random.uniform)(b["seed"])),
    "one draw": lambda h, p, b: h * jax.random.uniform(KEY, (D,)),
}
MIXING = {
    "centre": lambda h, p, b: h - h.mean(0),
    "softmax over rows": lambda h, p, b: jax.nn.softmax(h, 0) * 30,
    "running": lambda h, p, b: jnp.cumsum(h, 0) / 10,
    "sorted rows": lambda h, p, b: jnp.sort(h, 0),
    "roll": lambda h, p, b: h * jnp.roll(h, 1, 0),
    "reverse": lambda h, p, b: h * h[::-1],
    "lag": lambda h, p, b: h - jnp.pad(h, ((1, 0), (0, 0)))[:-1] / 2,
    "first row": lambda h, p, b: h * h[0],
    "draws": lambda h, p, b: h * jax.random.uniform(KEY, h.shape),
    "split keys": lambda h, p, b: (
        h * column(jax.vmap(jax.random.uniform)(jax.random.split(KEY, len(h))))
    ),
    "padding": lambda h, p, b: h + column(jnp.pad(jnp.ones(2), (0, len(h) - 2))),
    "slice": lambda h, p, b: h * column(jnp.asarray(TABLE)[: len(h)]),
    "dynamic slice": lambda h, p, b: h * column(lax.dynamic_slice(TABLE, (1,), (len(h),))),
    "tile": lambda h, p, b: h * column(jnp.tile(p[0, :2], len(h) // 2)),
    "halves": lambda h, p, b: h * column(jnp.repeat(p[0, :2], len(h) // 2)),
    "position": lambda h, p, b: h * column(jnp.linspace(0, 2, len(h))),
    "power": lambda h, p, b: h * (1 + jnp.tanh(h) / 50) ** len(h),
    "across": lambda h, p, b: h * h.T.reshape(h.shape),
    "gram": lambda h, p, b: h @ jnp.tanh(h.T @ h / 30),
    "groups": lambda h, p, b: h - jax.ops.segment_sum(h, b["label"], D)[b["label"]] / 10,
    "carry": lambda h, p, b: lax.scan(lambda c, row: (c / 2 + row,) * 2, p[0], h)[1],
    "counter": lambda h, p, b: h * lax.scan(lambda c, _: (c * 0.9, c), p[0], length=len(h))[1],
    "count in a body": lambda h, p, b: jax.checkpoint(lambda h: h * 50 / len(h))(h),
    "count in a loop": lambda h, p, b: jax.checkpoint(
        lambda h: h * lax.fori_loop(0, len(h), lambda _, c: c * 0.98, p[0])
    )(h),
    "position in a body": lambda h, p, b: (
        h * column(jax.checkpoint(lambda h: jnp.arange(len(h)) < 9)(h))
    ),
    "position in a branch": lambda h, p, b: (
        h * column(lax.cond(p[0, 0] > 9, *[lambda h: jnp.arange(len(h)) + 1] * 2, h)) / 20
    ),
    "ref": lambda h, p, b: through_a_ref(h),
}
MEANS = {
    "mean": lambda e, b: e.mean(),
    "sum": lambda e, b: e.sum(),
    "weighted": lambda e, b: jnp.average(e, weights=b["w"]),
    "masked": lambda e, b: e.mean(where=b["label"] == 1),
    "dot": lambda e, b: e @ b["w"] / len(e),
}
NO_MEANS = {
    "root": lambda e, b: jnp.sqrt(e.mean()),
    "maximum": lambda e, b: e.max(),
    "head": lambda e, b: e[:5].mean(),
    "hidden": lambda e, b: jax.checkpoint(lambda e: jnp.log(e.mean()))(e),
}


def compose(names, reduction):
    def loss(p, b):
        h = b["x"] @ p
        for name in names:
            h = (ROW_WISE | MIXING)[name](h, p, b)
        errors = jnp.sum((h - b["x"]) ** 2, 1)
        return (MEANS | NO_MEANS)[reduction](errors, b) + jnp.sum(p**2) / len(h)

    return loss


def recipes():
    """Every operation comes at least once, and a loss has one reason at most not to be split."""
    rng = np.random.default_rng(0)
    for name in [*ROW_WISE, *MIXING, *NO_MEANS]:
        names = rng.choice(list(ROW_WISE), 3).tolist()
        reduction = name if name in NO_MEANS else str(rng.choice(list(MEANS)))
        if name != reduction:
            names[rng.integers(3)] = name
        yield pytest.param(names, reduction, id=", ".join([*names, reduction]))


@pytest.mark.parametrize(("names", "reduction"), list(recipes()))
def test_chunks_give_the_plain_value_and_gradient(names, reduction, monkeypatch):
    monkeypatch.setattr(numeric_check, "refutes", lambda *_: False)  # the rules must do alone
    loss = compose(names, reduction)

    @jax.jit
    def both(p, data):
        full = sq.prepare_step(loss, p, data, data, chunk_size=CHUNK)[1]["full_value_fn"]
        return jax.value_and_grad(full)(p), jax.value_and_grad(loss)(p, data)

    (value, grad), (true_value, true_grad) = both(POINT, DATA)
    assert np.isfinite(true_value)
    np.testing.assert_allclose(value, true_value, rtol=2e-5)
    np.testing.assert_allclose(grad, true_grad, atol=2e-5 * np.abs(true_grad).max())
    sizes = form.Sizes(N, CHUNK, False, False)
    chosen = objective.define(bind(loss, (), POINT), POINT, rows_of(DATA), KEY, sizes).form
    assert (chosen.chunk_size == CHUNK) == (ROW_WISE.keys() >= set(names) and reduction in MEANS)
