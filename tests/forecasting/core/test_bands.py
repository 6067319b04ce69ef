"""Bands come to cover 90% of the values, however wrong they were."""

import json

import numpy as np
import pytest

from forecasting.core.bands import BandCalibration
from forecasting.core.model import Forecast

RANDOM = np.random.default_rng(0)
FORECAST = Forecast.of_paths(RANDOM.normal(size=(56, 192)), np.full(56, 1 / 56))


def calibrated_on(values):
    bands = BandCalibration()
    for step, value in enumerate(values.tolist()):
        if step % 20 == 0:
            bands.calibrate(900 * step, FORECAST)
        bands.learn(900 * step, value)
    return bands


@pytest.mark.parametrize("true_spread", [0.6, 1.0, 2.5])
def test_bands_that_are_too_wide_or_too_narrow_come_to_cover_90_percent(true_spread):
    bands = calibrated_on(RANDOM.normal(0, true_spread, 10 * 96))
    quantiles = bands.calibrate(900 * 960, FORECAST).quantiles
    values = RANDOM.normal(0, true_spread, (50, 192))
    assert 0.86 < np.mean((quantiles[:, 0] <= values) & (values <= quantiles[:, -1])) < 0.94
    assert (np.diff(quantiles) >= 0).all()


def test_a_restart_changes_nothing():
    bands, reborn = calibrated_on(RANDOM.normal(0, 2, 300)), BandCalibration()
    for own, other in (bands, reborn), (bands.samples, reborn.samples):
        other.restore(json.loads(json.dumps(own.state())))
    for each in bands, reborn:
        each.learn(900 * 300, 9.0)
    assert reborn.state() == bands.state()
