import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.config import Settings
from gmmloc_ros.config.variants import VARIANTS
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.settings import load_settings


def test_overrides_beat_the_file_which_beats_the_variant(tmp_path):
    (tmp_path / "a.yaml").write_text("imu:\n  enabled: yes\nthreads: 2\ninput.camera: 1\nscan:\n")
    loaded = load_settings(tmp_path / "a.yaml", ["threads = 3", "input.imu_topic=12"], "V")
    assert (loaded.imu.enabled, loaded.smoother.factors) == (True, "bundle")
    assert (loaded.threads, loaded.input.camera, loaded.input.imu_topic) == (3, 1, "12")


def test_a_file_that_undoes_the_variant_is_named(tmp_path, caplog):
    (tmp_path / "a.yaml").write_text("imu.enabled: true\nsmoother.factors: visual\n")
    load_settings(tmp_path / "a.yaml", variant="V+I")
    assert not caplog.text
    load_settings(tmp_path / "a.yaml", variant="V")
    assert "a.yaml overrules the variant V in imu.enabled, smoother.factors" in caplog.text


@pytest.mark.parametrize("variant", VARIANTS)
def test_saved_settings_load_as_they_were(tmp_path, variant):
    saved = load_settings(variant=variant)
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(saved.model_dump(mode="json")), "utf-16")
    assert load_settings(tmp_path / "a.yaml") == saved


def test_an_empty_file_gives_the_defaults(tmp_path):
    (tmp_path / "a.yaml").write_text("# nothing\n")
    assert load_settings(tmp_path / "a.yaml") == Settings()


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.floats(0, 1e6), st.sampled_from(["{!r}", "{:.17e}", "{:.17E}", " {!r} "]))
def test_a_number_is_the_same_as_text_and_as_a_value(value, form):
    loaded = load_settings(overrides=[f"input.stereo_tolerance_s={form.format(value)}"])
    assert loaded == load_settings(overrides={"input": {"stereo_tolerance_s": value}})
    assert loaded.input.stereo_tolerance_s == value


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("thread=2", "unknown setting 'thread'; did you mean 'threads'"),
        ("input.sterio=true", "did you mean 'input.stereo'"),
        ("inptu.camera=1", "did you mean 'input.camera'"),
        ("imu_topic=/a", "did you mean '[a-z]+.imu_topic'"),
        ("input=1", "a group of settings, such as input.stereo"),
        ("threads=-1", "threads cannot be '-1': input should be greater"),
        ("threads=true", "takes a number"),
        ("input.stereo_tolerance_s=0,5", "cannot be '0,5'"),
        ("input.stereo_tolerance_s=.nan", "finite"),
        ("threads", "NAME=VALUE"),
    ],
)
def test_a_bad_setting_is_named(override, cause):
    with pytest.raises(InputError, match=cause):
        load_settings(overrides=[override])


def test_an_unknown_variant_lists_the_known():
    with pytest.raises(InputError, match=r"use one of .*V\+I\+L"):
        load_settings(variant="VIL")
