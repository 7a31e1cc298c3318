PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

# With a ROS distribution, use its rclpy. Without one, install rclpy's wheels where they exist.
DISTRIBUTION := $(ROS_DISTRO)$(wildcard /opt/ros/*)
HAS_WHEELS = $(shell $(BIN)/python -c "import sys; \
	print(sys.platform == 'linux' and sys.version_info[:2] in [(3, 11), (3, 12)] or '')")
WHEELS := ,ros,ros-test
# MORE=benchmark adds torch, with which the tests compare our network with XFeat's own.
EXTRAS = test$(MORE:%=,%)$(if $(DISTRIBUTION),,$(if $(HAS_WHEELS),$(WHEELS)))

.PHONY: test-humble setup demo lint test test-mapping test-localizing test-quick settings-doc

setup: $(INSTALLED)
	@$(BIN)/python -m compileall -q gmmloc_ros

$(BIN)/python:
	$(PYTHON) -m venv $(if $(DISTRIBUTION),--system-site-packages) .venv
	touch .venv/COLCON_IGNORE
	$(BIN)/python -m pip install --quiet "pip>=23"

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

# Two halves share the cores. The nodes' tests follow alone, because nodes must keep pace.
PYTEST := .ci/isolated $(BIN)/python -m pytest
MAPPING_TESTS := test/api test/benchmark test/checks test/mapping
test: lint
	$(BIN)/python test/nodes/build_messages.py
	$(BIN)/gmmloc prepare
	$(MAKE) --jobs=2 test-mapping test-localizing
	$(PYTEST) test/nodes

test-mapping: setup
	$(PYTEST) --quiet $(MAPPING_TESTS)

test-localizing: setup
	$(PYTEST) --quiet $(MAPPING_TESTS:%=--ignore=%) --ignore=test/nodes

test-quick: lint
	$(PYTEST) -m "not slow"

# The core's tests as Humble has them: on Python 3.10 with NumPy 1 and gtsam 4.2, and no torch.
PYTHON_310 ?= python3.10
HUMBLE_TESTS := test/geometry test/estimation test/features test/relocalizer/test_pnp.py \
	test/smoother test/test_imu_in_use.py
test-humble:
	test -x .venv/humble/bin/python || $(PYTHON_310) -m venv .venv/humble
	.venv/humble/bin/python -m pip install --quiet --constraint constraints.txt \
		--editable . pytest hypothesis
	.venv/humble/bin/python -m pytest $(HUMBLE_TESTS)

settings-doc: setup
	$(BIN)/python test/settings_page.py > docs/settings.md
