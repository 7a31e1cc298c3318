PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

# With a ROS distribution, use its rclpy. Without one, install rclpy's wheels where they exist.
DISTRIBUTION := $(ROS_DISTRO)$(wildcard /opt/ros/*)
HAS_WHEELS = $(shell $(BIN)/python -c "import sys; \
	print(sys.platform == 'linux' and sys.version_info[:2] in [(3, 11), (3, 12)] or '')")
WHEELS := ,ros,ros-test
EXTRAS = test$(if $(DISTRIBUTION),,$(if $(HAS_WHEELS),$(WHEELS)))

.PHONY: setup demo lint test test-quick settings-doc

setup: $(INSTALLED)
	@$(BIN)/python -m compileall -q gmmloc_ros

$(BIN)/python:
	$(PYTHON) -m venv $(if $(DISTRIBUTION),--system-site-packages) .venv
	touch .venv/COLCON_IGNORE

$(INSTALLED): setup.py package.xml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[$(EXTRAS)]"
	touch $@

demo: setup
	$(BIN)/gmmloc demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/python test/nodes/build_tf2_msgs.py
	.ci/isolated $(BIN)/python -m pytest

test-quick: lint
	.ci/isolated $(BIN)/python -m pytest -m "not slow"

settings-doc: setup
	$(BIN)/python test/settings_page.py > docs/settings.md
