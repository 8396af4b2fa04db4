import numpy as np
import pytest

from controller.design.warm_start import conditioned
from controller.model.gain_file import gain_from_dict, gain_to_dict
from tests.runtime.rigs import law


def test_a_conditioned_integrator_drives_alike_and_does_not_wind_up_on_standby():
    integrator = {"G1": [[1.0]], "G2": [[0.0, 0.1]], "K": [[1.0]]}
    standby = gain_to_dict(conditioned(gain_from_dict(integrator)))
    y = np.ones((500, 1))
    own = law(integrator, 0 * y, y)
    np.testing.assert_allclose(law(standby, own, y), own, atol=1e-9)
    assert law(standby, 2 * y, y)[-1] == pytest.approx(2, abs=0.3)
