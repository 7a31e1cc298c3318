"""`python -m gmmloc_ros.cli` is `gmmloc`."""

import sys

from gmmloc_ros.cli.main import main

sys.exit(main())
