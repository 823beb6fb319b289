"""The monitor as a ROS 2 lifecycle node."""

import itertools
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from rclpy.lifecycle import TransitionCallbackReturn
from std_srvs.srv import Trigger

from nnmon_ros.errors import InputError
from nnmon_ros.io.flight.recorder import Recorder
from nnmon_ros.ros.diagnostics import Diagnostics
from nnmon_ros.ros.inlets import Inlets
from nnmon_ros.ros.loop import Loop
from nnmon_ros.ros.messages import Outlets
from nnmon_ros.ros.parameters import Given, config_from, declare, follow_clock, model_folder
from nnmon_ros.ros.precompile import Precompiler
from nnmon_ros.ros.process import leave_at_once, on_signals, settle_memory
from nnmon_ros.ros.qos import OverridableNode
from nnmon_ros.ros.relay import Relay
from nnmon_ros.ros.startup import run_node
from nnmon_ros.ros.watch import Watch

HEARTBEAT = 0.1  # seconds between two `~/stop` while the node is not active
SEARCH_INTERVAL, GRAPH_INTERVAL = 0.05, 0.5  # while a topic's type is unknown; afterwards
SLOW_START = 8.0  # seconds after which the log says why nothing happens
FAREWELL = 0.05  # seconds for the last `~/stop` to leave


class MonitorNode(OverridableNode):
    """Runs a cycle as soon as its samples are in. Unless it is active, `~/stop` is true."""

    def __init__(self) -> None:
        super().__init__("nnmon")
        self._given = Given(self)
        self.override_qos(self._given.values)
        self._outlets = Outlets(self)
        self._relay = Relay(self)
        self._simulated: object = None  # the `use_sim_time` that was last given
        self._moving = False  # whether the plant may have left `initial`
        self._load()
        self._diagnostics = Diagnostics(self, self._inlets)
        self._watch: Watch | None = None
        self._recorder: Recorder | None = None
        self._state = "unconfigured"
        self._failure: Exception | None = None
        self._next_discovery = 0.0
        self.create_service(Trigger, "~/reset", self._reset)
        self._refuse_impossible_transitions()
        self._starting = self._config.autostart
        if self._starting:
            self.trigger_configure()
            if self._failure is not None:
                raise self._failure
            self._starting = False
            self.trigger_activate()

    def _load(self) -> None:
        """Turn the given parameters into the configuration and its inputs."""
        parameters = dict(self._given.values)
        self._precompiler = Precompiler(parameters, model_folder(parameters))
        with self._busy():
            config = config_from(parameters)
            inlets = Inlets(self, config)
            self._relay.follow(config, inlets)
        if (simulated := parameters.get("use_sim_time", False)) is not self._simulated:
            follow_clock(self, simulated)
            self._simulated = simulated
        declare(self, config)
        self._config = replace(config, initial=config.plant.ranges) if self._moving else config
        self._inlets = inlets

    def _say_stop(self) -> None:
        self._relay.fall_back(self._now())
        self._outlets.publish(stop=True)

    @contextmanager
    def _busy(self) -> Iterator[None]:
        """Keep `~/stop` coming while the main thread loads or compiles."""
        done = threading.Event()

        def beat() -> None:
            for count in itertools.count():
                if done.wait(HEARTBEAT):
                    return
                self._say_stop()
                if count == round(SLOW_START / HEARTBEAT):
                    self.get_logger().info("still starting; the first start compiles for minutes")

        thread = threading.Thread(target=beat)
        thread.start()
        try:
            with on_signals(leave_at_once), self._precompiler.listening():
                yield
        finally:
            done.set()
            thread.join()

    def _refuse_impossible_transitions(self) -> None:
        """rclpy answers a transition that the current state does not have by raising."""
        service = next(s for s in self.services if s.srv_type.__name__ == "ChangeState")
        change = service.callback

        def guarded(request: Any, response: Any) -> Any:
            try:
                return change(request, response)
            except RuntimeError:
                self.get_logger().warning(f"that transition is not possible while {self._state}")
                return response

        service.callback = guarded

    def _now(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def _enter(self, state: str) -> TransitionCallbackReturn:
        if self._recorder and self._state == "active":
            self._recorder.interrupt()
        if self._watch and self._state == "active":
            self._watch.session.aligner.interject(self._relay.resting, self._now())
        self._state = state
        if state != "active":
            self._say_stop()
            self._inlets.close()
        if state in ("unconfigured", "finalized"):
            self._watch = None
            self._close_recorder()
        return TransitionCallbackReturn.SUCCESS

    def _close_recorder(self) -> None:
        if self._recorder:
            with self._busy():
                self._diagnostics.note_recorder(self._recorder.close())
            self._recorder = None

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        """Read the files again, build the monitor, and compile its kernels."""
        try:
            if not self._starting:
                self._given.reread()
                self.override_qos(self._given.values)
                self._load()
                self._diagnostics.follow(self._inlets)
            with self._busy():
                self._watch = Watch(self._config, self._now(), self._relay.send)
                self._recorder = Recorder(self._config) if self._config.recorder else None
        except Exception as error:  # rclpy would swallow it
            if isinstance(error, InputError) and not self._starting:
                self.get_logger().error(f"cannot configure: {error}")  # mend it, and try again
            else:
                self._failure = error
            return TransitionCallbackReturn.FAILURE
        for warning in self._config.warnings:
            self.get_logger().warning(warning)
        self.warn_of_unused_qos(source.topic for source in self._config.inputs)
        settle_memory()
        return self._enter("inactive")

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        """Subscribe. From now on the plant moves, so `initial` will never hold again."""
        self._moving = True
        self._inlets.open()
        return self._enter("active")

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        """Stop listening."""
        return self._enter("inactive")

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        """Drop the monitor."""
        return self._enter("unconfigured")

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        """Stop for good."""
        return self._enter("finalized")

    def on_error(self, state: Any) -> TransitionCallbackReturn:
        """Fall back to where a manager can try again."""
        return self._enter("unconfigured")

    def _reset(self, request: Any, response: Any) -> Any:
        response.success = self._state == "active"
        if self._watch is not None and response.success:
            self._watch.reset()
            if self._recorder:
                self._recorder.reset()
            response.message = "the alarm and the suspects are cleared"
            self.get_logger().info(f"reset: {response.message}")
        else:
            response.message = f"the node is {self._state}"
        return response

    def run(self, ended: threading.Event) -> None:
        """Serve until `ended` is set. However that happens, the last word is to stop."""
        loop = Loop(self)
        try:
            while not ended.is_set():
                if self._failure is not None:
                    raise self._failure
                if self._state == "active" and self._watch is not None:
                    self._serve(loop, self._watch)
                else:
                    self._say_stop()
                    self._diagnostics.note_lifecycle(self._state)
                    loop.wait(HEARTBEAT, ())
        finally:
            self._say_stop()
            self._close_recorder()
            time.sleep(FAREWELL)

    def _serve(self, loop: Loop, watch: Watch) -> None:
        wall_time = not self.get_clock().ros_time_is_active
        seconds = watch.time_to_wait(self._now(), wall_time)
        ready = loop.wait(seconds, self._inlets.pointers, self._inlets.guests)
        if self._state != "active":
            return
        received = self._inlets.take(ready, self._now(), wall_time)
        now = max(self._now(), received[-1].arrival) if received else self._now()
        words = []
        for word in watch.words(received, now):
            self._outlets.publish(*word)
            words.append(word)
        reports = [report for _, report in words if report]
        for report in reports:
            self._diagnostics.note(report)
        if self._recorder:
            self._recorder.note(received, reports, now, watch.answers)
        self._diagnostics.update(watch, self._recorder, now)
        if (steady := time.monotonic()) >= self._next_discovery:
            self._inlets.discover()
            interval = SEARCH_INTERVAL if self._inlets.incomplete else GRAPH_INTERVAL
            self._next_discovery = steady + interval


def main() -> int:
    """Run the node."""
    return run_node(MonitorNode, MonitorNode.run)


if __name__ == "__main__":
    sys.exit(main())
