"""The commands keep what they compile in the user's cache folder."""

import json
import os
import subprocess
import sys

import jax
import pytest

from spidersqn_jax.cli import cache


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What is set in JAX's configuration, for a user who has no cache of their own."""
    seen = {}
    monkeypatch.delenv(cache.OFF, raising=False)
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": None})
    monkeypatch.setattr(jax.config, "update", seen.__setitem__)
    return seen


@pytest.mark.slow
def test_a_second_command_reads_what_the_first_compiled(tmp_path):
    (tmp_path / "rows.csv").write_text("x,y\n1,1\n2,0\n3,1\n-1,0\n")
    env = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    command = [sys.executable, "-m", "spidersqn_jax", "fit", "rows.csv", "--json", "--tol", "1e-4"]
    run = lambda: subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, check=True)
    first, second = run(), run()
    assert any((tmp_path / "spidersqn-jax").iterdir())
    assert b"cache hit" not in first.stderr
    assert b"cache hit" in second.stderr
    assert json.loads(first.stdout)["value"] == json.loads(second.stdout)["value"]


@pytest.mark.parametrize("reason", ["turned off", "the user's own", "no place for it"])
def test_it_is_left_alone(reason, settings, tmp_path, monkeypatch):
    if reason == "turned off":
        monkeypatch.setenv(cache.OFF, "1")
    elif reason == "the user's own":
        jax.config.values["jax_compilation_cache_dir"] = "elsewhere"
    else:
        (tmp_path / "spidersqn-jax").touch()
    cache.keep_compiled_programs()
    assert not settings


def test_the_oldest_programs_make_room(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    folder = tmp_path / "spidersqn-jax"
    folder.mkdir()
    for written, name in enumerate(["notes", "b-cache", "a-cache", "c-cache"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (written, written))
    cache.keep_compiled_programs()
    assert settings["jax_compilation_cache_dir"] == str(folder)
    assert sorted(path.name for path in folder.iterdir()) == ["a-cache", "c-cache", "notes"]
