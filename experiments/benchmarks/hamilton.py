"""Hamilton's (1989) growth rates of US GNP, from the copy in statsmodels' tests."""

import ast
from pathlib import Path

import numpy as np
import statsmodels


def hamiltons_gnp() -> np.ndarray:
    """They are a list in a test module, which is read and not imported."""
    module = (
        Path(statsmodels.__file__).parent
        / "tsa/regime_switching/tests/test_markov_autoregression.py"
    )
    lists = (x for x in ast.parse(module.read_text()).body if isinstance(x, ast.Assign))
    return np.array(ast.literal_eval(next(x.value for x in lists if x.targets[0].id == "rgnp")))
