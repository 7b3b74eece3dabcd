import json

import pytest

import spidersqn_jax as sq
from spidersqn_jax.cli import main


@pytest.fixture
def fit(capsys):
    def run(*args, status=0):
        assert main(["fit", *" ".join(args).split(), "--json", "--no-progress"]) == status
        out, err = capsys.readouterr()
        return json.loads(out, parse_constant=pytest.fail), err

    return run


@pytest.fixture
def refused(capsys, monkeypatch):
    """The error line of a command that has to fail before it trains."""
    monkeypatch.setattr(sq, "minimize", lambda *args, **kwargs: pytest.fail("it trained"))

    def run(*args, status=1, command="fit"):
        assert main([command, *args]) == status
        out, err = capsys.readouterr()
        assert out == "" and err.count("\n") == 1
        return err

    return run
