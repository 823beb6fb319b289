SHELL := bash
ENV := . scripts/env.sh &&

.PHONY: setup build demo test bench lint clean

setup:  # the virtual environment; the command is then .venv/bin/nnmon
	@scripts/setup.sh

build: setup  # the messages and the nodes
	@$(ENV) python -m colcon --log-level error build --base-paths . --event-handlers console_direct- --cmake-args -Wno-dev --no-warn-unused-cli

demo: build  # plant, controller and monitor as three processes
	@$(ENV) exec python -m nnmon_ros.ros.live_demo out

test: build
	$(ENV) python -m pytest $(ARGS)

bench: setup  # choose with TOPICS="bounds acas", or TOPICS=all
	@$(ENV) { python -m pip install -q maraboupy || echo "Marabou will be left out."; }
	@$(ENV) python -m benchmarks $(TOPICS)

lint: setup
	$(ENV) ruff check . && ruff format --check . && mypy && lint-imports

clean:
	rm -rf build install log out
