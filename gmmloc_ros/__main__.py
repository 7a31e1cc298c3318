"""`python -m gmmloc_ros` is `gmmloc`."""

import sys

from gmmloc_ros.cli.main import main

sys.exit(main())
