"""Keeping cycles on time: which jumps of the clock restart the monitor, and warming up."""

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.engine import Engine
from nnmon_ros.monitor.history import is_complete, record, record_all
from nnmon_ros.monitor.inputs.sample import nanoseconds
from nnmon_ros.sets import interval


def longest_setback(config: Config) -> int:
    """Return the nanoseconds by which time can go back without a restart."""
    return nanoseconds(max(1.0, 1.5 * config.period))


def longest_gap(config: Config) -> int:
    """Return the nanoseconds without data that are coasted through."""
    return nanoseconds(max(config.window, 1.5 * config.period))


def warmed_engine(config: Config) -> Engine:
    """Return a fresh engine whose cycles will neither compile nor load anything.

    It has run through what a configuration can meet: samples on and off the tick, missing ones,
    a fault and a restart.
    """
    engine = Engine(config)
    store, count = engine.intake.history.store, len(config.inputs)
    is_complete(store, 0, np.zeros(count, np.bool_))
    record_all(store, 0, np.zeros(count))
    engine.warm_up()
    for cycle, value in enumerate((np.nan, 0.0, 1e6, np.nan, -1e6, 0.0), start=1):
        tick = cycle * store.period
        stamp = tick - store.period // 8 * (store.timed and cycle % 2)
        for signal in range(count):
            record(store, signal, stamp, stamp, value)
        engine.run(tick, tick, 0.0)
    box = config.plant.ranges
    for operation in (interval.hull, interval.add, interval.intersect, interval.covers):
        operation(box, box)
    engine.restart(config.initial)
    engine.reset()
    return engine
