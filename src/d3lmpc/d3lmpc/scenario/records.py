"""The `records` section: where a run's tables and logs go, and how much of them is kept."""

from pydantic import ByteSize, field_validator

from d3lmpc.scenario.base import File, Section

DEFAULT_SIZE = 10**9
_LEAST_SIZE = 10**5


class RecordKeys(Section):
    folder: File | None = None
    max_size: ByteSize | None = None

    @field_validator("max_size")
    @classmethod
    def _has_room(cls, size: ByteSize | None) -> int | None:
        if size is not None and size < _LEAST_SIZE:
            raise ValueError(f"expected at least 100kB, with a unit as in 500MB, not {size} bytes")
        return size
