"""The points that go with each SunSpec control. The published models name them, but not as data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_SHARE, _SIGNED_SHARE, _COSINE = (0.0, 100.0), (-100.0, 100.0), (-1.0, 1.0)
_Bounds = tuple[float, float] | None


@dataclass(frozen=True)
class Control:
    """Points of the control's own model. Values are the names of the model's symbols."""

    timer: str
    enable: tuple[str, str]
    # Its least and greatest value, in the point's own unit.
    bounds: _Bounds
    mode: Mapping[str, str] = field(default_factory=dict)
    # The value and the enable flag that the device takes when the timer runs out.
    reverts_to: tuple[str, str] | None = None
    # The time window and the ramp time, by each of which a new value may act late.
    delays: tuple[str, ...] = ()
    # A new value takes effect only once the enable flag is written again.
    needs_trigger: bool = False
    # What an input of 0 means, where that is no neutral value.
    zero_means: str = ""


def _immediate(
    function: str, enable: str, bounds: _Bounds, zero_means: str = "", **mode: str
) -> Control:
    timer, delays = f"{function}_RvrtTms", _delays(function)
    return Control(timer, (enable, "ENABLED"), bounds, mode, None, delays, True, zero_means)


def _der(function: str, point: str, bounds: _Bounds, zero_means: str = "", **mode: str) -> Control:
    reverts_to = f"{point}Rvrt", f"{function}EnaRvrt"
    enable = f"{function}Ena", "ENABLED"
    return Control(f"{function}RvrtTms", enable, bounds, mode, reverts_to, zero_means=zero_means)


def _storage(bit: str, zero_means: str) -> Control:
    timer, enable, delays = "InOutWRte_RvrtTms", ("StorCtl_Mod", bit), _delays("InOutWRte")
    return Control(timer, enable, _SIGNED_SHARE, delays=delays, zero_means=zero_means)


def _delays(function: str) -> tuple[str, str]:
    return f"{function}_WinTms", f"{function}_RmpTms"


CONTROLS = {
    (123, "WMaxLimPct"): _immediate("WMaxLimPct", "WMaxLim_Ena", _SHARE, "no output"),
    (123, "OutPFSet"): _immediate("OutPFSet", "OutPFSet_Ena", _COSINE, "no active power"),
    (123, "VArWMaxPct"): _immediate("VArPct", "VArPct_Ena", _SIGNED_SHARE, VArPct_Mod="WMax"),
    (123, "VArMaxPct"): _immediate("VArPct", "VArPct_Ena", _SIGNED_SHARE, VArPct_Mod="VArMax"),
    (123, "VArAvalPct"): _immediate("VArPct", "VArPct_Ena", _SIGNED_SHARE, VArPct_Mod="VArAval"),
    (124, "InWRte"): _storage("CHARGE", "no charging"),
    (124, "OutWRte"): _storage("DiSCHARGE", "no discharging"),
    (704, "WMaxLimPct"): _der("WMaxLimPct", "WMaxLimPct", _SHARE, "no output"),
    (704, "WSet"): _der("WSet", "WSet", None, WSetMod="WATTS"),
    (704, "WSetPct"): _der("WSet", "WSetPct", _SIGNED_SHARE, WSetMod="W_MAX_PCT"),
    (704, "VarSet"): _der("VarSet", "VarSet", None, VarSetMod="VARS"),
    (704, "VarSetPct"): _der("VarSet", "VarSetPct", _SIGNED_SHARE, VarSetMod="W_MAX_PCT"),
}
TRIGGERS = {f"{model}.{c.enable[0]}" for (model, _), c in CONTROLS.items() if c.needs_trigger}
