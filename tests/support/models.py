"""Any model by name, and series to try it on."""

from importlib.util import find_spec

import numpy as np
import pytest

from forecasting.core.model import Subject
from forecasting.reference.registry import EXTRAS, find_model
from tests.support.sites import MONDAY

LIBRARIES = {"models": ("sklearn", "statsmodels"), "networks": ("torch",)}


def installed(name):
    if name in EXTRAS and not all(map(find_spec, LIBRARIES[EXTRAS[name]])):
        pytest.skip(f"needs the extra `{EXTRAS[name]}`")
    return find_model(name)


def household(days, per_day=96, seed=0):
    """0.2 kW, and 1.7 kW from 18:00 to 20:00, with much noise."""
    hours = np.arange(days * per_day) * 24 / per_day % 24
    habit = 0.2 + 1.5 * ((hours >= 18) & (hours < 20))
    return habit * np.random.default_rng(seed).gamma(4, 0.25, len(hours))


def expected(name, values, steps, subject=None, inputs=None, start=MONDAY, setup=()):
    """The mean after the values. Inputs run beside them, and on into the forecast."""
    subject, inputs, count = subject or Subject(3600), inputs or {}, len(values)
    model = installed(name)(subject, *setup)
    model.learn(start, values, {key: each[:count] for key, each in inputs.items()})
    ahead = {key: each[count : count + steps] for key, each in inputs.items()}
    return model, model.expect(start + count * subject.step_s, steps, ahead)


def same(one, other):
    return all(np.array_equal(vars(one)[key], value) for key, value in vars(other).items())
