"""The README's code and the docstrings' examples."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import spidersqn_jax as sq

ROOT = Path(__file__).parents[1]
MODULES = [
    importlib.import_module(info.name)
    for info in pkgutil.walk_packages(sq.__path__, "spidersqn_jax.")
    if not info.name.endswith("__main__")
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


def test_both_ways_in_reach_the_same_minimum():
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)), names)
    value = names["loss"](names["params"], names["data"])
    assert value == pytest.approx(float(names["result"].value), abs=1e-5)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"jax": jax, "jnp": jnp, "optax": optax, "sq": sq}
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: spidersqn_jax\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(listed) == sorted(sq.__all__)
