"""Every alert threshold, with the adult defaults and what differs for children."""

from typing import Annotated, Any

from msgspec import Meta

from stream.core.alerts import ALERTS
from stream.core.settings import Settings, check_names

Rate = Annotated[float, Meta(gt=0, le=200)]
Seconds = Annotated[int, Meta(ge=1, le=3600)]


class AlertSettings(Settings, frozen=True):
    """The `[alerts]` table."""

    #: Alerts that this bed never raises.
    off: tuple[str, ...] = ()

    rate_high_per_h: Rate = 30.0
    #: Valid signal that a rate, or a bed's earlier rate, must rest on.
    rate_min_s: Seconds = 1200
    #: A rise counts when it is at least this many events an hour, and at least this factor.
    rise_per_h: Rate = 25.0
    rise_factor: Annotated[float, Meta(gt=1, le=20)] = 2.0
    #: Log-likelihood ratio at which a rise is believed. Higher is later and surer.
    rise_evidence: Annotated[float, Meta(gt=0, le=100)] = 5.0
    #: Valid signal at a lower rate that resolves a rate alert.
    rate_clear_s: Seconds = 600

    spo2_low_percent: Annotated[float, Meta(ge=50, le=97)] = 90.0
    spo2_low_s: Seconds = 60
    spo2_clear_margin_percent: Annotated[float, Meta(ge=0, le=10)] = 2.0
    spo2_clear_s: Seconds = 60

    spo2_critical_percent: Annotated[float, Meta(ge=50, le=90)] = 80.0
    #: Readings that are 5 or more under the limit need only two or three seconds.
    spo2_critical_s: Seconds = 10
    #: Valid signal without another dip that ends a run of them.
    spo2_critical_clear_s: Seconds = 600

    apnea_long_s: Annotated[int, Meta(ge=10, le=110)] = 45
    #: Breathing, without another long pause, that resolves `apnea_long`.
    apnea_clear_s: Seconds = 60

    signal_lost_s: Seconds = 60
    signal_clear_s: Seconds = 15
    #: Wall-clock silence of a live feed. The watchdog says nothing before 15 s.
    silent_s: Annotated[int, Meta(ge=15, le=3600)] = 45
    #: A night ends this long after its sensors are taken off in the morning. 0 for never.
    morning_end_s: Annotated[int, Meta(ge=0, le=3600)] = 300

    def __post_init__(self) -> None:
        check_names("off", self.off, ALERTS)
        if self.spo2_low_percent + self.spo2_clear_margin_percent > 99:
            raise ValueError(
                "spo2_low_percent plus spo2_clear_margin_percent must be 99 or less, "
                "or the alert could never resolve"
            )


CHILD_DEFAULTS: dict[str, Any] = {
    "rate_high_per_h": 10.0,
    "rise_per_h": 10.0,
    "spo2_low_s": 30,
    "apnea_long_s": 20,
}
