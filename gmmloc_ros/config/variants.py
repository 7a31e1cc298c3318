"""The rows of the paper's tables, as presets over the one pipeline."""

from typing import Any

DEFAULT_VARIANT = "V+I+L"

VARIANTS: dict[str, dict[str, Any]] = {
    "V": {"imu.enabled": False, "smoother.factors": "bundle"},
    "V+P": {"imu.enabled": False, "smoother.factors": "bundle", "seeder.method": "projection"},
    "V+I": {"smoother.factors": "visual"},
    "V+I+P": {"smoother.factors": "visual", "seeder.method": "projection"},
    "V+I+L": {},
    "hloc+T": {"imu.enabled": False, "temporal.enabled": False, "smoother.enabled": False},
    "ORB-Loc": {
        "features.extractor": "orb",
        "imu.enabled": False,
        "temporal.enabled": False,
        "smoother.enabled": False,
    },
}
