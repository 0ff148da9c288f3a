"""The `records` section: where a run's tables and logs go, and how much of them is kept."""

from contextlib import suppress
from typing import Any

from pydantic import ByteSize, ValidationError, ValidatorFunctionWrapHandler, field_validator

from d3lmpc.scenario.base import File, Section

DEFAULT_SIZE = 10**9
_LEAST_SIZE = 10**5


class RecordKeys(Section):
    folder: File | None = None
    """A folder for this scenario's runs, named as in `000042-20270102-120000`. The earlier ones
    count towards the size. `out` overrides it."""
    max_size: ByteSize | None = None
    """The size for tables, logs and the summary, as in `500MB` or `2GiB`, and at least `100kB`.
    `null` keeps all. That is the default, but for `1GB` in a run with no end or with `folder`."""

    @field_validator("max_size", mode="wrap")
    @classmethod
    def _has_room(cls, given: Any, check: ValidatorFunctionWrapHandler) -> Any:
        with suppress(ValidationError):
            if (size := check(given)) is None or size >= _LEAST_SIZE:
                return size
        raise ValueError(f"expected 100kB or more, with a unit as in 500MB, not {given!r:.60}")
