import numpy as np
import pytest

from jaxfilter.core import linalg


@pytest.mark.parametrize(
    "matrix",
    [
        [[-2]],
        [[0, 0], [0, 0]],
        [[1, 0], [0, 1]],
        [[1, 0], [0, -1]],
        [[1, 1], [1, 1]],
        [[1, -0.3], [-0.3, 1]],
        [[-1, 4], [4, 1e-9]],
        [[2, 1, 0], [1, 2, 1], [0, 1, 2]],
    ],
)
def test_eigen_rebuilds_the_matrix_with_numpys_values(matrix):
    matrix = np.array(matrix, float)
    values, vectors = linalg.eigen(matrix)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-14)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(matrix)), atol=1e-14)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-14)
