"""The base of every group of settings."""

import logging
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

_log = logging.getLogger(__name__)
_RETIRED = "No longer has any effect."


def retired(default: float) -> Any:
    """A setting of an earlier release. It is still accepted, and a change of it is warned about."""
    return Field(default, description=_RETIRED)


class Section(BaseModel):
    """Immutable, and strict about names. A field's docstring is its help."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="after")
    def _warn_of_retired(self) -> "Section":
        for name, field in type(self).model_fields.items():
            if field.description == _RETIRED and getattr(self, name) != field.default:
                _log.warning("the setting %s no longer has any effect", name)
        return self
