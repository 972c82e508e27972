import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxfilter as jf
from jaxfilter import dist


@pytest.mark.parametrize(
    ("n", "point", "chance"),
    [
        (1, 0, 1),
        (2, -0.67449, 0.5),
        (3, -1.00517, 0.31482),
        (8, -1.68504, 0.09198),
        (20, -2.21597, 0.02669),
        (40, -2.57080, 0.01015),
    ],
)
def test_the_standard_normal(n, point, chance):
    points, chances = map(np.asarray, jf.quantize(dist.Normal(), n))
    np.testing.assert_allclose([points[0], chances[0]], [point, chance], atol=1e-5, rtol=0)
    np.testing.assert_allclose(points, -points[::-1], atol=1e-8)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (dist.Cauchy(1, 2), stats.cauchy(1, 2).cdf),
        (dist.Laplace(0, 1e-8), stats.laplace(0, 1e-8).cdf),
        (
            dist.Mixture([0.7, 0.3], [dist.Normal(), dist.Normal(8, 0.5)]),
            lambda x: 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x, 8, 0.5),
        ),
    ],
)
def test_the_optimality_equations_hold(law, cdf):
    points, chances = map(np.asarray, jf.quantize(law, 10))
    heights = np.cumsum(chances)
    np.testing.assert_allclose(cdf(points), heights - chances / 2, atol=1e-7)
    for low, high, height in zip(points, points[1:], heights, strict=False):
        average = integrate.quad(lambda u, a=low, b=high: cdf(a + u * (b - a)), 0, 1)[0]
        assert abs(average - height) < 1e-7


def test_counts_get_whole_points():
    points, chances = map(np.asarray, jf.quantize(dist.Poisson(20.0), 2))
    np.testing.assert_allclose(points, [17, 23], atol=1e-9)
    np.testing.assert_allclose(chances[0], stats.poisson(20).cdf(np.arange(17, 23)).mean())


def test_a_traced_scale_and_an_infinite_cost():
    points = jax.jit(lambda scale: jf.quantize(dist.Normal(1.0, scale), 2)[0])(2.0)
    np.testing.assert_allclose(points, stats.norm(1, 2).ppf([0.25, 0.75]))
    with pytest.raises(ValueError, match="cost is infinite"):
        jf.quantize(dist.StudentT(0.5), 4)
