import json

from gmmloc_ros.cli.main import run
from gmmloc_ros.runs.files import read_run


def test_the_demo_localizes_beyond_its_visual_map_and_keeps_its_output(tmp_path, capsys):
    assert run(["demo", "--out", str(tmp_path)]) == 0
    accuracy = json.loads((tmp_path / "score.json").read_text())["unaligned"]
    assert accuracy["recall_percent"] >= 99 and accuracy["wrong"] == 0 and accuracy["mean_cm"] < 1
    assert f"mean {accuracy['mean_cm']:.2f} cm" in capsys.readouterr().out
    assert read_run(tmp_path).temporal_matches.max() >= 20
    report = (tmp_path / "report.html").read_bytes()

    assert run(["demo", "--out", str(tmp_path)]) == 1
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "report.html").read_bytes() == report
