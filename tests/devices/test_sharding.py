import subprocess
import sys
from pathlib import Path

import pytest

SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("kalman", "fit", "one_model")]


@pytest.mark.parametrize("name", ["others", *SLOW])
def test_each_way_of_sharding_equals_the_unsharded_result(name):
    subprocess.run([sys.executable, Path(__file__).with_name("on_four.py"), name], check=True)
