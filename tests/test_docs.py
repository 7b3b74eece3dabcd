"""The README's code and the docstrings' examples."""

import doctest
import enum
import importlib
import importlib.metadata
import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import GammaRegressor, Lasso, LinearRegression, MultiTaskLasso, Ridge
from sklearn.preprocessing import scale

import spidersqn_jax as sq
from spidersqn_jax import cli

ROOT = Path(__file__).parents[1]
MODULES = [
    importlib.import_module(info.name)
    for info in pkgutil.walk_packages(sq.__path__, "spidersqn_jax.")
    if not info.name.endswith("__main__")
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


def run_code_of(page):
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)), names)
    return names


@pytest.mark.slow
def test_the_readme_finds_least_squares_and_both_ways_in_agree():
    names = run_code_of("README.md")
    peer = LinearRegression().fit(*names["patients"])
    np.testing.assert_allclose(names["fit"].params["weights"], peer.coef_, rtol=1e-2)
    x, y = names["patients"]
    weight = names["settings"][names["fits"].best]["l1"]["weights"][0] / x[:, 0].std()
    lasso = Lasso(weight / 2, tol=1e-10).fit(x / x.std(0), y)
    np.testing.assert_allclose(names["best_weights"] * x.std(0), lasso.coef_, atol=0.2)
    assert sq.converged(names["state"])
    value = names["loss"](names["params"], names["data"])
    assert value == pytest.approx(float(names["result"].value), abs=1e-5)


def test_the_readmes_commands_print_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pattern = r"```sh\n(python -c .*?)```.*?```text\n(.*?) +\.\.\.\n```"
    [(commands, shown)] = re.findall(pattern, (ROOT / "README.md").read_text(), re.S)
    save, fit, predict = map(shlex.split, commands.splitlines())
    exec(save[2], {})
    assert cli.main(fit[1:]) == 0
    printed = capsys.readouterr().out
    assert cli.main(predict[1:]) == 0
    # The passes, the time and the last digits depend on the machine.
    number = r"-?\d[\d.]*(?:e-\d+)?"
    words = lambda text: re.sub(number, "", text).split()
    assert words(printed)[: len(words(shown))] == words(shown)
    results = lambda text: list(map(float, re.findall(number, text.partition("rmse")[2])[:5]))
    assert results(printed) == pytest.approx(results(shown), rel=1e-2)


def test_the_first_fit_is_a_gamma_regression():
    names = run_code_of("docs/index.md")
    peer = GammaRegressor(alpha=0, solver="newton-cholesky", tol=1e-8).fit(*names["data"])
    assert names["result"].status == sq.Status.CONVERGED
    np.testing.assert_allclose(names["result"].params["weights"], peer.coef_, rtol=1e-2, atol=1e-5)


@pytest.mark.slow
def test_the_page_on_sweeps_finds_what_scikit_learn_does():
    names = run_code_of("docs/sweeps.md")
    x, y, fits = names["x"], names["y"], names["fits"]
    weight = names["settings"][fits.best]["l1"]["w"][0] / x[:, 0].std()
    lasso = Lasso(weight, tol=1e-10).fit(x / x.std(0), y)
    np.testing.assert_allclose(names["params"]["w"] * x.std(0), lasso.coef_, atol=0.2)
    scaled = scale(x)
    ridge = Ridge(len(y) * names["model"][-1].weight_).fit(scaled, y)
    np.testing.assert_allclose(names["model"].predict(x), ridge.predict(scaled), rtol=2e-3)


@pytest.mark.slow
def test_the_page_on_penalties_finds_their_minima():
    names = run_code_of("docs/penalties.md")
    assert {names[k].status for k in ("fit", "mix", "low_rank")} == {sq.Status.CONVERGED}
    peer = MultiTaskLasso(20, tol=1e-10).fit(*names["data"])
    np.testing.assert_allclose(names["fit"].params["w"], peer.coef_.T, rtol=1e-2, atol=1e-4)
    assert (peer.coef_ == 0).any() and (names["mix"].params["shares"] == 0).any()
    assert np.linalg.matrix_rank(names["low_rank"].params["w"], 1e-5) < 3


@pytest.mark.slow
def test_the_page_on_networks_solves_its_equation():
    before = jax.config.jax_enable_x64
    try:
        assert run_code_of("docs/networks.md")["error"] < 1e-7
    finally:
        jax.config.update("jax_enable_x64", before)


def test_the_table_of_standard_errors_is_what_its_code_prints():
    table = run_code_of("docs/errors.md")["table"]
    [shown] = re.findall(r"```text\n(.*?)```", (ROOT / "docs" / "errors.md").read_text(), re.S)
    numbers = [line.split()[1:] for line in shown.splitlines()[1:]]
    np.testing.assert_allclose(table, np.array(numbers, float), rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"jax": jax, "jnp": jnp, "optax": optax, "sq": sq}
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: spidersqn_jax\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(listed) == sorted(sq.__all__)


def public_objects(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value, f"{name}.")
        else:
            yield prefix + name, value


def test_the_reference_has_the_signature_and_purpose_of_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    rows = re.findall(r"^\| `([\w.]+)(\(.*?\))?` \| .+ \|$", page, re.M)
    public = dict(public_objects(sq))
    assert sorted(name for name, _ in rows) == sorted(public)
    plain = lambda fn: [
        (p.name, p.kind, p.default) for p in inspect.signature(fn).parameters.values()
    ]
    for name, written in rows:
        if not isinstance(public[name], enum.EnumType):
            stub = eval(f"lambda {written[1:-1]}: None", {"np": np})
            assert plain(stub) == plain(public[name]), name


def test_the_version_is_that_of_the_installed_package():
    assert sq.__version__ == importlib.metadata.version("spidersqn-jax")
