"""The forms that an accelerator gets, run on this CPU."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.economy import ALL_MODELS, frame_for, panel_of

# In a process of its own, since JAX would reuse what was traced for a CPU.
SCRIPT = """
import sys
from jaxprod.numerics import backend
backend.on_cpu = lambda: False
from tests.estimators import test_properties as properties
name = sys.argv[1]
print(properties.fit_of(name, properties.frame_for(name)).bootstrap(8).draws.to_numpy().tolist())
with properties.jax.enable_x64(True):
    properties.test_every_program_lowers_for_cuda_without_a_host_callback(name)
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["acf", "bb"])
def test_they_give_the_same_draws_and_lower_for_cuda(name):
    command, root = [sys.executable, "-c", SCRIPT, name], Path(__file__).parents[2]
    theirs = json.loads(subprocess.run(command, cwd=root, check=True, capture_output=True).stdout)
    ours = ALL_MODELS[name].fit(panel_of(frame_for(name))).bootstrap(8).draws
    np.testing.assert_allclose(theirs, ours, atol=1e-9)
