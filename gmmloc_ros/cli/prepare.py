"""`prepare`."""

from gmmloc_ros.cli.console import say, showing_progress


def prepare() -> None:
    """Compile now, so that no first start has to. Run it after each install or build."""
    from gmmloc_ros.api.compiling import compile_ahead

    with showing_progress() as progress:
        compile_ahead(progress)
    say("Ready: the compiled code is cached")
