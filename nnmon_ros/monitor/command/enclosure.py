"""Bounds a controller that has sensors of its own and a memory that no rollout can carry."""

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Controller
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.model.pipeline import Stage
from nnmon_ros.monitor.command.samples import Sampler, stamp_of
from nnmon_ros.monitor.command.tracker import Following
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.network import RangeFinder
from nnmon_ros.sets.interval import Array, add, make_box, point_box, unbounded_box


class Enclosure:
    """Keeps the memory in a box, which is unbounded until the steps that it holds were seen."""

    def __init__(self, config: Config, controller: Controller, budget: float) -> None:
        self._pipeline, self._first = controller.pipeline, len(config.outputs)
        self._sampler = Sampler(config, self._pipeline)
        self._errors = make_box([command.unseen_error for command in config.commands])
        self._finders = {
            stage.network: RangeFinder(stage.network, config.method, config.solver, budget)
            for stage in self._pipeline.stages
        }
        for finder in self._finders.values():
            finder.warm_up()
        self.start = Following(unbounded_box(len(self._pipeline.memory)), ())

    def before(self, state: Following, observation: Observation) -> Following:
        """Return the memory behind a cycle's commands. It is lost unless they follow the last."""
        stamp = stamp_of(observation, self._first)
        if stamp is None or not observation.active:
            return self.start
        return self.start if self._sampler.lost(observation.past, state.stamp, stamp) else state

    def step(self, state: Following, variables: Array, deadline: float) -> Array:
        """Enclose a step's vector, from a box of the layout's variables."""
        pipeline = self._pipeline
        box = unbounded_box(pipeline.size)
        box[: len(variables)], box[pipeline.memory] = variables, state.known

        def through(stage: Stage, box: Array) -> Array:
            return self._finders[stage.network].find(spans(stage.inputs.tape, box), deadline)[0]

        pipeline.bound(box, through)
        return box

    def after(self, step: Array, observation: Observation) -> Following:
        """Return the memory after a step whose commands have passed."""
        commands = observation.values[self._first :]
        stamp = stamp_of(observation, self._first)
        if stamp is None or not observation.active or np.isinf(commands).any():
            return self.start
        sent = add(point_box(commands), self._errors)
        return Following(self._pipeline.memory_behind(step, sent), (), stamp=stamp)
