"""The `gmmloc` command. Its modules import the library only when they run, so help is quick."""
