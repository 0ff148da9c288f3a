"""What all sections of a scenario share."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from d3lmpc.files.text_files import expand_home, without_detours

MOST_SUBSYSTEMS = 20_000


class Section(BaseModel):
    """An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


def numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [numbers(entry) for entry in value]
    try:
        return float(_no_truth_value(value))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"expected a number or a list of numbers, not {value!r}") from None


def _beside_scenario(given: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    check(given)
    # Not as a `Path`, which makes the home folder of ./~
    return without_detours(folder / expand_home(given))


Count = Annotated[int, BeforeValidator(_no_truth_value)]
Number = Annotated[float, BeforeValidator(_no_truth_value)]
Seed = Annotated[Count, Field(ge=0)]
# A number, a list or a matrix. Its shape is checked once the subsystem's size is known.
Numbers = Annotated[Any, BeforeValidator(lambda v: None if v is None else numbers(v))]
File = Annotated[Path, WrapValidator(_beside_scenario)]
