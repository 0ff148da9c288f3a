"""The points that go with each SunSpec control. The published models name them, but not as data."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Control:
    """Points of the control's own model. Values are the names of the model's symbols."""

    timer: str
    enable: tuple[str, str]
    mode: Mapping[str, str] = field(default_factory=dict)
    # The value and the enable flag that the device takes when the timer runs out.
    reverts_to: tuple[str, str] | None = None
    # A new value takes effect only once the enable flag is written again.
    needs_trigger: bool = False
    # What an input of 0 means, where that is no neutral value.
    zero_means: str = ""


def _immediate(timer: str, enable: str, zero_means: str = "", **mode: str) -> Control:
    return Control(timer, (enable, "ENABLED"), mode, needs_trigger=True, zero_means=zero_means)


def _der(function: str, point: str, zero_means: str = "", **mode: str) -> Control:
    reverts_to = f"{point}Rvrt", f"{function}EnaRvrt"
    enable = f"{function}Ena", "ENABLED"
    return Control(f"{function}RvrtTms", enable, mode, reverts_to, zero_means=zero_means)


def _storage(bit: str, zero_means: str) -> Control:
    return Control("InOutWRte_RvrtTms", ("StorCtl_Mod", bit), zero_means=zero_means)


CONTROLS = {
    (123, "WMaxLimPct"): _immediate("WMaxLimPct_RvrtTms", "WMaxLim_Ena", "no output"),
    (123, "OutPFSet"): _immediate("OutPFSet_RvrtTms", "OutPFSet_Ena", "no active power"),
    (123, "VArWMaxPct"): _immediate("VArPct_RvrtTms", "VArPct_Ena", VArPct_Mod="WMax"),
    (123, "VArMaxPct"): _immediate("VArPct_RvrtTms", "VArPct_Ena", VArPct_Mod="VArMax"),
    (123, "VArAvalPct"): _immediate("VArPct_RvrtTms", "VArPct_Ena", VArPct_Mod="VArAval"),
    (124, "InWRte"): _storage("CHARGE", "no charging"),
    (124, "OutWRte"): _storage("DiSCHARGE", "no discharging"),
    (704, "WMaxLimPct"): _der("WMaxLimPct", "WMaxLimPct", "no output"),
    (704, "WSet"): _der("WSet", "WSet", WSetMod="WATTS"),
    (704, "WSetPct"): _der("WSet", "WSetPct", WSetMod="W_MAX_PCT"),
    (704, "VarSet"): _der("VarSet", "VarSet", VarSetMod="VARS"),
    (704, "VarSetPct"): _der("VarSet", "VarSetPct", VarSetMod="W_MAX_PCT"),
}
TRIGGERS = {f"{model}.{c.enable[0]}" for (model, _), c in CONTROLS.items() if c.needs_trigger}
