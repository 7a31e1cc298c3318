import sys
from types import SimpleNamespace

from gmmloc_ros.cli import console


def test_a_log_gets_a_plain_line_now_and_then(capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=iter(range(100)).__next__)  # a second for each step
    monkeypatch.setattr(console, "time", clock)
    with console.showing_progress() as progress:
        for done in range(1, 13):
            progress("Localizing", done, 12)
    assert capsys.readouterr() == ("", "Localizing: 5 of 12\nLocalizing: 10 of 12\n")


def test_a_terminal_gets_a_bar_for_each_task(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with console.showing_progress() as progress:
        progress("Reading", 0, 0)
        progress("Fitting [bold]", 3, 4)
    printed, drawn = capsys.readouterr()
    assert printed == "" and "Reading" in drawn and "Fitting [bold]: 3 of 4" in drawn
    assert "\x1b[" in drawn
