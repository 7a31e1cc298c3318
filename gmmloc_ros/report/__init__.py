"""One HTML file that shows a run or a map, and needs nothing else."""

from gmmloc_ros.report.run_page import write_report

__all__ = ["write_report"]
