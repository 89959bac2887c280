"""Connecting, watching and connecting again, against virtual Bluetooth devices in virtual time."""

import asyncio

import numpy as np
import pytest

from stream.core.messages import Packet
from stream.sources.devices import bluetooth
from tests.stream.sources.devices import frames
from tests.stream.sources.devices.support import conditions, now, reading, scored
from tests.stream.sources.devices.virtual import Air, in_virtual_time
from tests.transport_support import T0

POLL = "aa17e8000000001b"


def virtual(test):
    """The test is given a room with an adapter."""

    def run():
        async def in_a_room():
            async with Air() as air:
                await test(air)

        in_virtual_time(in_a_room())

    return run


async def ring_in(air, **options):
    ring = await air.add("viatom", **options)
    ring.shows = (97, 60)
    ring.on_write = lambda _: ring.send(frames.viatom(*ring.shows)) if ring.shows else asyncio.sleep(0)
    return ring


async def each_second(device, seconds, data):
    for _ in range(seconds):
        await device.send(data)
        await asyncio.sleep(1)


@virtual
async def test_a_ring_is_only_ever_polled_and_comes_back_after_an_hour(air):
    ring = await ring_in(air)
    async with reading(ring.option) as inbox:
        await asyncio.sleep(120)
        await ring.leave()
        await asyncio.sleep(3700)
        assert "out of range" in next(iter(inbox.health.faults.values()))
        await ring.come()
        await asyncio.sleep(120)
    assert set(ring.written) == {POLL} and not inbox.health.faults and not air.held
    (final,) = [record for record in scored(inbox.messages) if record.get("final")]
    assert final["decided_at"] == pytest.approx(3940, abs=3)
    assert final["valid_hours"] * 3600 < 245 and len(inbox.values("home", "spo2")) > 230


@virtual
async def test_a_link_that_stays_up_but_goes_silent_is_made_anew(air):
    ring = await ring_in(air)
    async with reading(ring.option) as inbox:
        await asyncio.sleep(30)
        ring.shows = None
        await asyncio.sleep(25)
        assert ring.connections == 2
        ring.shows = (95, 60)
        await asyncio.sleep(10)
    assert conditions(inbox, "loss") == [f"{ring.option}: connected, but it sends nothing", None]
    assert inbox.values("home", "spo2")[-5:] == [95] * 5


@virtual
async def test_off_the_finger_is_lost_signal_with_its_cause_and_keeps_the_link(air):
    ring = await ring_in(air)
    async with reading(ring.option) as inbox:
        for shows in ((97, 60), (0, 0), (96, 61)):
            ring.shows = shows
            await asyncio.sleep(100)
    assert np.isnan(inbox.values("home", "spo2")).sum() == 100 and ring.connections == 1
    assert conditions(inbox, "loss") == [f"{ring.option}: off the finger", None]


@virtual
async def test_a_battery_that_wavers_at_the_limit_stays_low_until_it_is_charged(air):
    ring = await ring_in(air)
    async with reading(ring.option) as inbox:
        for percent in (22, 20, 21, 20, 80):
            ring.shows = (97, 60, percent)
            await asyncio.sleep(10)
    low = f"The battery of {ring.option} is low (20%). Charge or change it."
    assert conditions(inbox, "battery_low") == [low, None]


@virtual
async def test_a_strap_is_asked_for_its_battery_through_the_night(air):
    strap = await air.add("heart-rate", battery=50)
    async with reading(strap.option) as inbox:
        await each_second(strap, 20, frames.heart_rate([1000]))
        strap.battery = 9
        await each_second(strap, 300, frames.heart_rate([1000]))
    assert ["(9%)" in text for text in conditions(inbox, "battery_low")] == [True]


@virtual
async def test_a_band_without_beat_intervals_opens_a_night_that_says_so(air):
    band = await air.add("heart-rate")
    async with reading(band.option) as inbox:
        await each_second(band, 90, frames.heart_rate([]))
    assert np.isnan(inbox.values("home", "rr")).tolist() == [True]
    assert "no beat intervals" in conditions(inbox, "loss")[-1]
    assert scored(inbox.messages)[-1]["ahi"] is None


@virtual
async def test_devices_share_a_bed_and_an_absent_one_holds_up_no_other(air):
    ring, absent, neighbour = [await ring_in(air) for _ in range(3)]
    strap = await air.add("heart-rate")
    await absent.leave()
    async with reading(absent.option, ring.option, strap.option, beds=["ben", "home", "home"]) as inbox:
        await each_second(strap, 200, frames.heart_rate([1000]))
    assert len(inbox.values("home", "spo2")) > 185 and len(inbox.values("home", "rr")) > 185
    # So that its bed is shown, and alerted.
    assert np.isnan(inbox.values("ben", "spo2")).tolist() == [True]
    assert neighbour.connections == 0


@virtual
async def test_a_connection_that_the_system_kept_after_a_crash_is_taken_over(air):
    ring = await ring_in(air)
    air.held[ring.address] = await air.central.connect(ring.address)
    async with reading(ring.option) as inbox:
        await asyncio.sleep(20)
    assert len(inbox.values("home", "spo2")) > 10 and ring.connections == 1


@virtual
async def test_a_clip_is_sent_its_enable_commands_only_if_it_says_nothing(air):
    talking, mute = await air.add("pc60fw"), await air.add("pc60fw")
    async with reading(talking.option, mute.option, beds=["a", "b"]):
        await each_second(talking, 12, frames.pc60fw(97, 60))
    assert (talking.written, mute.written) == ([], ["aa550f038401e0", "aa550f03850124"])


async def two_frames(strap):
    """The first message waits for the second, which shows whether it began a burst."""
    for number in (1, 2):
        await strap.send(frames.polar_ecg(round(number * 73 / 130 * 1e9), [1] * 73))
        await asyncio.sleep(73 / 130)


@virtual
async def test_an_attempt_that_bleak_itself_repeats_is_no_drop(air):
    """BlueZ often aborts a first attempt, above all on a Raspberry Pi."""

    class Retrying(bluetooth.BACKENDS["client"]):
        async def connect(self, *args, **options):
            self._disconnected_callback()
            await super().connect(*args, **options)

    bluetooth.BACKENDS["client"] = Retrying
    clip = await air.add("pc60fw")
    async with reading(clip.option) as inbox:
        await each_second(clip, 12, frames.pc60fw(97, 60))
    assert clip.connections == 1 and not conditions(inbox, "loss")


@virtual
async def test_a_polar_may_be_slow_to_start_and_says_why_it_refuses(air):
    strap = await air.add("polar-ecg")
    async with reading(strap.option) as inbox:
        await asyncio.sleep(35)
        await two_frames(strap)
        assert strap.connections == 1 and len(inbox.values("home", "ecg")) == 146
        strap.on_write = lambda data: strap.reply(b"\xf0" + data[:2] + b"\x0a")
        await asyncio.sleep(90)
    assert "use the kind heart-rate" in conditions(inbox, "loss")[-1]
    assert strap.written[-1] == "0300"


@virtual
async def test_a_device_of_another_kind_is_sent_nothing(air):
    clip = await air.add("pc60fw")
    async with reading(f"viatom:{clip.address.lower()}") as inbox:
        await asyncio.sleep(10)
    assert clip.written == [] and "not this kind of device" in conditions(inbox, "loss")[0]


@virtual
async def test_a_drop_at_any_moment_is_outlasted(air):
    strap = await air.add("polar-ecg")
    async with reading(strap.option) as inbox:
        for turns in range(0, 120, 3):  # Each a little further into the setting up of a connection.
            connected = asyncio.Future()
            strap.device.once("connection", connected.set_result)
            await connected
            for _ in range(turns):
                await asyncio.sleep(0)
            await strap.leave()
            await strap.come()
        await asyncio.sleep(10)
        await two_frames(strap)
        last = [message for message in inbox.messages if isinstance(message, Packet)][-1]
        assert last.chunks[0].t == pytest.approx(T0 + now(), abs=2) and len(last.chunks[0].values) == 73
