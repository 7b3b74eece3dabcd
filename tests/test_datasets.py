import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from spidersqn_jax import datasets


@pytest.mark.parametrize("suffix", ["txt", "csv", "npz"])
def test_real_valued_data_survives_in_float64(tmp_path, suffix):
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(30, 4)), rng.normal(size=30)
    path = tmp_path / f"data.{suffix}"
    if suffix == "txt":
        dump_svmlight_file(features, labels, str(path))
    elif suffix == "csv":
        np.savetxt(path, np.column_stack([features, labels]), delimiter=",")
    else:
        np.savez(path, X=features, y=labels)
    loaded = datasets.load(path, dtype=np.float64, sparse=True)
    np.testing.assert_allclose(loaded[0].toarray(), features, rtol=1e-14)
    np.testing.assert_allclose(loaded[1], labels, rtol=1e-14)


@pytest.mark.parametrize("text", ["1 1:1 2:2\n2 2:3\n3 1:4\n", "1,2,1\n0,3,2\n4,0,3\n"])
def test_classes_and_width(tmp_path, text):
    path = tmp_path / "data"
    path.write_text(text)
    features, labels = datasets.load(path, n_features=3)
    assert (features.tolist(), labels.tolist()) == ([[1, 2, 0], [0, 3, 0], [4, 0, 0]], [1, 2, 3])
    features, labels = datasets.load(path, n_features=1, positive=2)
    assert (features.tolist(), labels.tolist()) == ([[1], [0], [4]], [-1, 1, -1])


def test_big_and_mostly_zero_is_sparse(tmp_path):
    path = tmp_path / "wide"
    path.write_text("1 1:2\n-1 50000000:3\n")
    features, _ = datasets.load(path)
    assert features.format == "csr" and features.shape == (2, 50_000_000)
    assert features.indices.dtype == np.int32 and features.indices.tolist() == [0, 49_999_999]


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        datasets.load(tmp_path / "absent")


@pytest.mark.parametrize(("name", "positive"), [("w8a", 1), ("mushrooms", 2)])
def test_public_files_equal_scikit_learn(shared, name, positive):
    path = shared / "data" / f"{name}.bz2"
    expected, classes = load_svmlight_file(path)
    features, labels = datasets.load(path)
    np.testing.assert_array_equal(features, expected.toarray())
    np.testing.assert_array_equal(labels, np.where(classes == positive, 1, -1))


def test_synthetic_is_the_papers_distribution():
    features, labels = datasets.synthetic(1500, 100)
    assert features.dtype == labels.dtype == np.float32
    assert ((features != 0).sum(axis=1) == 5).all() and (features != 0).any(axis=0).all()
    quantiles = np.linspace(0, 1, 5)
    np.testing.assert_allclose(
        np.quantile(features[features != 0], quantiles), quantiles, atol=0.03
    )
    assert set(labels) == {-1, 1}
    separator = scipy.optimize.linprog(
        np.zeros(100), -labels[:, None] * features, -np.ones(1500), bounds=(None, None)
    )
    assert separator.success


def test_synthetic_depends_on_the_seed_and_not_on_storage():
    dense, labels = datasets.synthetic(50, 40, seed=1)
    sparse, more_labels = datasets.synthetic(60, 40, seed=1, sparse=True, dtype=np.float64)
    np.testing.assert_array_equal(sparse.toarray()[:50], dense)
    np.testing.assert_array_equal(more_labels[:50], labels)
    assert not np.array_equal(datasets.synthetic(50, 40, seed=2)[0], dense)


def test_big_synthetic_takes_the_memory_of_its_nonzeros():
    tracemalloc.start()
    features, _ = datasets.synthetic(2000, 50_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scipy.sparse.issparse(features) and features.nnz == 2000 * 2500
    assert peak < 1.2 * 8 * features.nnz


@pytest.mark.parametrize("bad", [{"rows": 0}, {"features": 2.5}, {"density": 0}])
def test_synthetic_refuses_bad_sizes(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        datasets.synthetic(**{"rows": 5, "features": 5} | bad)


def test_dense_synthetic_and_npz_need_no_extra(tmp_path):
    script = """
import sys
sys.modules.update(sklearn=None, pandas=None)
import numpy as np
from spidersqn_jax import datasets
sys.modules["scipy.sparse"] = None
features, labels = datasets.synthetic(20, 5)
np.savez("data.npz", X=features, y=labels)
assert (datasets.load("data.npz")[0] == features).all()
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
