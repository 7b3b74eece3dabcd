import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import spidersqn_jax as sq
from spidersqn_jax.data import sparse
from spidersqn_jax.data.sparse import as_rows

LOSS = sq.losses.nonconvex_logistic


def ragged(rows, columns=300):
    """Empty rows, short rows, and a few that are a hundred times longer."""
    rng = np.random.default_rng(rows)
    density = rng.choice([0, 0.01, 1], p=[0.1, 0.88, 0.02], size=(rows, 1))
    x = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    return x.astype(np.float32), np.sign(x.sum(1) + rng.normal(size=rows)).astype(np.float32)


def shuffled_and_padded(x):
    matrix = BCOO.fromdense(x, nse=np.count_nonzero(x) + 5)
    order = np.random.default_rng(0).permutation(matrix.nse)
    return BCOO((matrix.data[order], matrix.indices[order]), shape=x.shape)


@pytest.mark.parametrize(
    "form",
    [scipy.sparse.csr_matrix, scipy.sparse.coo_array, shuffled_and_padded, BCSR.fromdense],
)
@pytest.mark.slow
def test_every_format_gives_the_dense_loss_and_gradient(form):
    x, y = ragged(200)
    matrix, w = form(x), jnp.linspace(-1, 1, 300)
    value, grad = jax.jit(jax.value_and_grad(lambda w: LOSS(w, (matrix, y))))(w)
    np.testing.assert_allclose(value, LOSS(w, (x, y)), rtol=1e-5)
    np.testing.assert_allclose(grad, jax.grad(LOSS)(w, (x, y)), atol=1e-6)


@pytest.mark.parametrize("picked", [[3], [5, 5, 0, 199], "longest"])
def test_a_selection_multiplies_a_matrix_as_its_dense_rows_do(picked):
    x = ragged(200)[0]
    picked = np.repeat(np.argmax((x != 0).sum(1)), 9) if picked == "longest" else np.array(picked)
    rows = as_rows(scipy.sparse.csr_array(x)).select(lambda per_row: per_row[picked])
    w = np.random.default_rng(1).normal(size=(300, 2)).astype(np.float32)
    product, pull_back = jax.vjp(lambda w: rows @ w, w)
    np.testing.assert_allclose(product, x[picked] @ w, atol=1e-4)
    np.testing.assert_allclose(pull_back(product)[0], x[picked].T @ product, atol=1e-3)
    np.testing.assert_array_equal(rows.todense(), x[picked])


@pytest.mark.parametrize("picked", [slice(None), slice(7, 150)], ids=["all", "some"])
@pytest.mark.parametrize("share", [1, 0.2], ids=["long rows", "short rows"])
def test_a_product_in_many_blocks_counts_each_nonzero_once(picked, share, monkeypatch):
    monkeypatch.setattr(sparse, "BLOCK", 250)
    x = ragged(201, round(300 * share))[0]
    rows = sparse.padded(as_rows(scipy.sparse.csr_array(x))).select(lambda per_row: per_row[picked])
    w = np.linspace(-1, 1, x.shape[1], dtype=np.float32)
    product, pull_back = jax.vjp(lambda w: rows @ w, w)
    np.testing.assert_allclose(product, x[picked] @ w, atol=1e-4)
    np.testing.assert_allclose(pull_back(product)[0], x[picked].T @ product, atol=1e-3)


@pytest.mark.slow
def test_a_checkpoint_keeps_the_batch_size_that_was_once_the_default(tmp_path):
    x, y = ragged(3000)
    solve = lambda **more: sq.minimize(
        LOSS, jnp.zeros(300), (scipy.sparse.csr_array(x), y), tol=1e-4, checkpoint=tmp_path, **more
    )
    begun = solve(batch_size=96, max_passes=3)  # the default for 3,000 dense rows
    resumed = solve()
    assert resumed.status == sq.Status.CONVERGED
    np.testing.assert_array_equal(resumed.history.passes[:2], begun.history.passes[:2])


def test_storage_follows_the_nonzeros_when_some_rows_are_long():
    matrix = scipy.sparse.csr_array(ragged(3000)[0])
    stored = sum(x.nbytes for x in jax.tree.leaves(as_rows(matrix)))
    assert stored < 9 * matrix.nnz + 80 * 3000  # at most one piece to a row is not full


@pytest.mark.slow
def test_minimize_gives_the_dense_answer():
    x, y = ragged(3000)
    loss = lambda w, b: jnp.mean(jax.nn.softplus(-b[1] * (b[0] @ w))) + 1e-2 * w @ w
    solve = lambda x: sq.minimize(loss, jnp.zeros(300), (x, y), tol=1e-6, chunk_size=1300)
    dense = solve(x)
    for result in solve(scipy.sparse.csr_matrix(x)), jax.jit(solve)(BCOO.fromdense(x)):
        assert result.status == sq.Status.CONVERGED
        np.testing.assert_allclose(result.params, dense.params, atol=1e-4)


def test_a_dense_operation_on_sparse_features_names_the_remedy():
    x, y = ragged(200)
    loss = lambda w, batch: jnp.mean(jnp.dot(batch[0], w))
    with pytest.raises(TypeError, match="features @ weights"):
        sq.minimize(loss, jnp.zeros(300), (scipy.sparse.csr_matrix(x), y))
