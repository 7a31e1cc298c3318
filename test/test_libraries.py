import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gmmloc_ros.cli.main import run


def test_without_pycolmap_an_export_says_so_in_one_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    map = Path(__file__).parent / "data/map_format_1"
    assert run(["map", "export", str(map), "--out", str(tmp_path / "model")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "needs pycolmap" in line and not list(tmp_path.glob("model/*"))


@pytest.mark.skipif(np.__version__.startswith("1."), reason="only NumPy 2 breaks that pandas")
def test_scikit_learn_works_beside_a_pandas_built_for_numpy_1(tmp_path):
    (tmp_path / "pandas.py").write_text("raise ValueError('numpy.dtype size changed')")
    (tmp_path / "pandas-2.1.4.dist-info").mkdir()
    (tmp_path / "pandas-2.1.4.dist-info/METADATA").write_text("Name: pandas\nVersion: 2.1.4\n")
    code = "import gmmloc_ros.arrays, sklearn.cluster as c; c.KMeans(1).fit([[0], [1]])"
    path = os.pathsep.join([str(tmp_path), str(Path(__file__).parents[1])])
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": path}, check=True)
