"""A kernel sees a bundle's fields as Python does."""

import copy
import gc
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.jit import inner_kernel, kernel


@dataclass(frozen=True, eq=False)
class Inner(Bundle):
    cube: np.ndarray
    flags: np.ndarray


@dataclass(frozen=True, eq=False)
class Outer(Bundle):
    count: int
    inner: Inner
    share: float
    wanted: bool
    tally: np.ndarray


@inner_kernel
def flagged_sum(inner):
    total = 0.0
    for i in range(len(inner.flags)):
        if inner.flags[i]:
            total += inner.cube[i, -1][1:].sum()
    return total


@kernel
def read(outer):
    outer.tally[0] += 1
    cube = outer.inner.cube
    facts = cube.shape, cube.strides, cube.size, flagged_sum(outer.inner)
    return outer.count, outer.share, outer.wanted, outer.tally[0], facts


@kernel
def cube_of(outer):
    return outer.inner.cube


def made(seed, shape=(3, 4, 5)):
    random = np.random.default_rng(seed)
    inner = Inner(random.integers(-9, 9, shape).astype(float), random.random(shape[0]) < 0.7)
    return Outer(-(2**61) + seed, inner, -0.1 * seed, seed % 2 == 1, np.zeros(1, np.int64))


@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 1, 2), (7, 2, 3)])
def test_all_kinds_of_field_arrive_and_writes_come_back(shape):
    for seed in range(4):
        outer = made(seed, shape)
        cube, flags = outer.inner.cube, outer.inner.flags
        facts = shape, cube.strides, cube.size, cube[flags, -1, 1:].sum()
        assert read(outer) == (outer.count, outer.share, outer.wanted, 1, facts)
        assert read(outer)[3] == outer.tally[0] == 2
    assert len(read.signatures) == 1


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_its_own_arrays(copied):
    outer = made(1)
    twin, facts = copied(outer), read(outer)
    outer.inner.cube[:] = np.nan
    del outer
    gc.collect()
    assert read(twin) == facts


def test_a_replaced_field_is_seen():
    assert read(replace(made(1), count=np.int64(5), wanted=np.False_))[:3] == (5, -0.1, False)


def test_a_whole_array_comes_back_as_itself():
    outer = made(2)
    assert cube_of(outer) is outer.inner.cube


def test_a_strided_array_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        Inner(np.zeros((2, 2, 2)).T, np.ones(2, np.bool_))
