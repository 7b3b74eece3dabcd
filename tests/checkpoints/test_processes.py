import numpy as np
import pytest
import two_processes as case
from problems import in_two_processes

import spidersqn_jax as sq


@pytest.mark.slow
def test_two_processes_stop_together_and_resume(tmp_path):
    first, second = in_two_processes(lambda address, i: [case.__file__, address, i, tmp_path])
    assert first == second
    for whole, stopped, resumed in (first["fit"], first["stream"]):
        assert stopped[0] == "STOPPED"
        assert stopped[1] != whole[1]
        assert resumed == whole
    assert "the data has changed" in first["refusal"]
    assert "other rows" in first["other rows"]

    data = case.X, case.WEIGHTS
    _, params, value = first["fit"][0]
    assert value == pytest.approx(float(case.loss(params, data)), rel=1e-5)
    alone = sq.minimize(
        case.loss, 0.0, data, optimizer=case.SGD, checkpoint=tmp_path / "fit", max_passes=30
    )
    assert alone.params == params

    batches = [(x, 1 + 0 * x) for x in np.split(case.X, np.cumsum(case.SIZES))[:-1]]
    alone = sq.minimize_stream(case.loss, 0.0, batches, optimizer=case.SGD)
    assert first["stream"][0][1] == pytest.approx(float(alone.params), rel=1e-5)
