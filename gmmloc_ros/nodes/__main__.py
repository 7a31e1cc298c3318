"""`python -m gmmloc_ros.nodes tracker --ros-args ...`, where the executables are not installed."""

import sys

from gmmloc_ros.nodes.main import COMPOSED, ROLES, run

if len(sys.argv) < 2 or sys.argv[1] not in (*ROLES, COMPOSED, "player"):
    sys.exit(f"name a node: {', '.join(ROLES)}, {COMPOSED} or player")
sys.exit(run(sys.argv[1]))
