SHELL := bash
ENV := . scripts/env.sh &&
CALIBRATE := python -m nnmon_ros.cli calibrate config/gazebo.yaml out/gazebo_calibration.csv -o config/gazebo.yaml

.PHONY: setup setup-robot build data demo gazebo gazebo-calibration test test-install test-oldest test-kilted bench lint clean

setup:  # the virtual environment; the command is then .venv/bin/nnmon
	@scripts/setup.sh

setup-robot:  # only what the nodes need, for a colcon workspace; VENV=FOLDER says where
	@scripts/setup.sh robot

build: setup  # the messages and the nodes
	@$(ENV) python -m colcon --log-level error build --base-paths . --event-handlers console_direct- --cmake-args -Wno-dev --no-warn-unused-cli

demo: build  # plant, controller and monitor as three processes
	@$(ENV) exec python -m nnmon_ros.ros.demo.live out

gazebo: build  # two cars in the real simulator; DRIVE=healthy leaves out the faults; DRIVE=shield holds a reckless policy
	@scripts/gazebo.sh install
	@exec scripts/gazebo.sh run $(or $(DRIVE),faults) out

# Each fit starts from the same first guess, so a second run writes the same file.
gazebo-calibration: build
	@scripts/gazebo.sh install
	scripts/gazebo.sh run calibration out
	$(ENV) $(CALIBRATE) --fit mismatch --set 'disturbance.mismatch.range=[-0.1, 0.1]' \
	  --set 'disturbance.lead_accel.range=[-4.0, 3.0]'
	$(ENV) $(CALIBRATE) --fit lead_accel

data:  # the public files of the tests and benchmarks, into data/
	@python3 -m public_data.download $(ARGS)

test: build  # with Gazebo too, once `make gazebo` has installed it
	$(ENV) python -m pytest $(ARGS)

test-install: setup  # pip into clean environments; needs the network
	$(ENV) python -m pytest test/clean_installs.py $(ARGS)

test-oldest:  # Python 3.10 with the oldest dependencies that pyproject.toml allows
	scripts/oldest.sh $(ARGS)

test-kilted:  # the node's tests on ROS 2 Kilted and Python 3.12
	scripts/kilted.sh $(ARGS)

bench: setup  # choose with TOPICS="bounds acas", or TOPICS=all
	@$(ENV) { python -m pip install -q maraboupy || echo "Marabou will be left out."; }
	@$(ENV) python -m benchmarks $(TOPICS)

lint: setup
	$(ENV) ruff check . && ruff format --check . && mypy && lint-imports

clean:
	rm -rf build install log out
