import sys

import pytest

from gmmloc_ros.config.features import FeatureSettings
from gmmloc_ros.errors import DependencyError
from gmmloc_ros.features.load import make_describer

NETVLAD = """
class NetVLAD:
    default_conf = {"model_name": "Pitts"}
    checkpoint_urls = {"Pitts": "the-address"}
"""


@pytest.fixture
def extractors(tmp_path, monkeypatch):
    """The empty `extractors` folder of an hloc that hides any real one."""

    def loaded():
        return [name for name in sys.modules if name.partition(".")[0] == "hloc"]

    for name in loaded():
        monkeypatch.delitem(sys.modules, name)
    folder = tmp_path / "hloc/extractors"
    folder.mkdir(parents=True)
    (folder / "__init__.py").touch()
    (folder.parent / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    yield folder
    for name in loaded():
        del sys.modules[name]


def refusal(**settings):
    with pytest.raises(DependencyError) as caught:
        make_describer(FeatureSettings(extractor="hloc", **settings), 1)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_without_hloc_the_message_says_how_to_install_it(extractors):
    sys.modules["hloc"] = None
    assert "git clone --recursive" in refusal()


def test_a_missing_submodule_and_torchvision_are_named_together(extractors):
    (extractors / "superpoint.py").write_text("import absent_submodule")
    (extractors / "netvlad.py").write_text("import absent_torchvision")
    assert "git submodule update" in refusal()
    assert "pip install torchvision" in refusal()
    assert "torchvision" not in refusal(retrieval="vlad")


def test_missing_weights_are_named_with_where_they_belong(extractors):
    pytest.importorskip("torch", reason="torch says where the weights belong")
    (extractors / "superpoint.py").write_text("from hloc import extractors as superpoint")
    (extractors / "netvlad.py").write_text(NETVLAD)
    for part in ("superpoint_v1.pth", "the-address", "netvlad/Pitts.mat", "--retrieval vlad"):
        assert part in refusal()
