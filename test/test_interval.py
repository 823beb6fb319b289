"""Outward rounding, against exact arithmetic."""

from fractions import Fraction

import numpy as np
from support import contains, points_in

from nnmon_ros.observer.interval import observe
from nnmon_ros.sets.interval import INF, affine_box, centred, multiply, point_box


def exact(array):
    return np.vectorize(Fraction, otypes=[object])(array)


def test_affine_images_of_points_and_boxes():
    random = np.random.default_rng(0)
    for trial in range(300):
        matrix = random.normal(size=(3, 4)) * 10.0 ** random.integers(-170, 100, (3, 4))
        lower = random.normal(size=4) * 10.0 ** random.integers(-170, 100, 4)
        upper = lower + np.abs(lower) * (trial % 2)
        offset = random.normal(size=3) * (trial % 3)
        result = affine_box(matrix, np.stack([lower, upper], axis=1), point_box(offset))
        for point in points_in(random, lower, upper, 6):
            assert all(map(contains, result, exact(matrix) @ exact(point) + exact(offset)))


def test_midpoint_and_radius_cover_the_interval():
    for low, high in np.sort(np.random.default_rng(1).normal(size=(500, 2)) * [1, 1e-9]):
        middle, radius = map(Fraction, centred(low, high))
        assert middle - radius <= low and high <= middle + radius


def test_infinite_ends_give_no_nan():
    assert multiply(0.0, 0.0, -INF, INF) == (0.0, 0.0)
    assert multiply(0.0, 1.0, 1.0, INF) == (0.0, INF)
    assert multiply(1e200, 1e200, 1e200, 1e200)[0] < INF


def test_the_observer_is_sound_for_any_gain_even_on_a_point():
    random = np.random.default_rng(2)
    for _ in range(300):
        a, c, gain = (random.normal(size=shape) for shape in ((3, 3), (2, 3), (3, 2)))
        state = random.normal(size=3) * 1000
        seen = affine_box(c, point_box(state), np.zeros((2, 2)))
        result = observe(a, np.zeros((3, 2)), c, seen, gain, point_box(state))
        assert all(map(contains, result, exact(a) @ exact(state)))
        assert np.diff(result).max() < 1e-9
