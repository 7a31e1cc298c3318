"""One HTML file that shows a run, and needs nothing else."""

from gmmloc_ros.report.page import write_report

__all__ = ["write_report"]
