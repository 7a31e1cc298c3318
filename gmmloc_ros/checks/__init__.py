"""What `gmmloc check` understands of a file, and what it finds wrong with a set-up."""
