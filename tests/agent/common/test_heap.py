"""What the agent frees, it can do without."""

import subprocess
import sys

CODE = """
import numpy as np
from agent.common import heap
from forecasting.core.arrays import weighted_quantiles

heap.drop_docstrings()
assert weighted_quantiles.__doc__ is np.quantile.__doc__ is None
assert not any("least sample" in str(each) for each in weighted_quantiles.__code__.co_consts)
import numpy.char, numpy.fft, numpy.ma, numpy.polynomial, numpy.random, numpy.rec

print(np.median([1, 5, 2]), weighted_quantiles(np.eye(2), np.ones(2), np.ones(1)).sum())
"""


def test_numpy_and_its_late_imports_work_without_docstrings():
    assert subprocess.check_output([sys.executable, "-c", CODE], text=True) == "2.0 2.0\n"
