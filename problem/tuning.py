"""The `[tuning]` table of a problem file."""

from pydantic import BaseModel, ConfigDict


class TuningSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")
