"""The scoring, and the baselines."""

import numpy as np
import pytest

from experiments.daumer.daumer_baselines import bocpd, cusum, particle
from experiments.daumer.daumer_scoring import f1


def test_f1_uses_each_prediction_once_within_five_rows():
    # Of 0, 12 and 50, two are matched. The people's recalls are 2/3 and 1/2.
    assert f1([[10, 13], [56]], [12, 50]) == pytest.approx(2 / (3 / 2 + 12 / 7))


@pytest.mark.filterwarnings("ignore:the particles of a state")  # the slope, between its changes
@pytest.mark.parametrize(("detect", "setting"), [(cusum, 9.0), (bocpd, 1e-3), (particle, 0.9)])
def test_baselines_find_a_step(detect, setting):
    y = np.random.default_rng(0).normal(size=160) + 5 * (np.arange(160) >= 80)
    assert 80 <= np.argmax(detect(y, np.float64(setting), 0.05)) < 85
