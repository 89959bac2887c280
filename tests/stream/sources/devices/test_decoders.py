import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream.sources.devices.kind import OFF_FINGER, SEARCHING, Battery, Ecg, Heartbeats, Oximetry, Refusal
from stream.sources.devices.kinds import KINDS, plx
from tests.stream.sources.devices import frames

STREAMS = ("viatom", "pc60fw", "berry", "cms50-old", "cms50")
READINGS = st.lists(st.tuples(st.integers(50, 100), st.integers(25, 250)), min_size=1, max_size=12)


def oximetry(kind, *pieces):
    found, rest = [], b""
    for piece in pieces:
        readings, rest, _ = KINDS[kind].decode(rest + piece)
        found += [each[:2] for each in readings if isinstance(each, Oximetry)]
    return found


@pytest.mark.parametrize(
    ("kind", "packet", "readings"),
    [
        ("heart-rate", "10495e039603", [Heartbeats(73, (841.796875, 896.484375))]),
        ("heart-rate", "10382d043500", [Heartbeats(56, (1043.9453125,))]),
        ("plx", "0c62004e002000000000", [Oximetry(98, 78)]),
        (
            "polar-ecg",
            "0091f770aa30495208007a0000670000830000",
            [Ecg(599622173760485265, 130, [122, 103, 131])],
        ),
        (
            "viatom",
            "5500ff00000d00604800000000001403010000005a",
            [Oximetry(96, 72), Battery("20%", True, 20)],
        ),
        (
            "viatom",
            frames.viatom_reply(bytes.fromhex("624200000000006100920a0100")).hex(),
            [Oximetry(98, 66), Battery.at(97)],
        ),
        (
            "viatom",
            frames.viatom_reply(bytes.fromhex("ffffff00000000600005000000")).hex(),
            [Oximetry(lost=OFF_FINGER), Battery.at(96)],
        ),
        ("pc60fw", "aa550f08016140005100c05b", [Oximetry(97, 64)]),
        ("pc60fw", "aa550f07026e5fcc3722ed", []),
        ("pc60fw", "aa55f0030303f6", [Battery("3 of 3 bars", False)]),
        ("cms50", "01e085b396c1e1ffff", [Oximetry(97, 65)]),
    ],
)
def test_real_packets(kind, packet, readings):
    assert KINDS[kind].decode(bytes.fromhex(packet)) == (readings, b"", 0)


@pytest.mark.parametrize(
    ("kind", "packet", "reading"),
    [
        ("berry", "8532470261", Oximetry(97, 130)),
        ("cms50-old", "8532470261", Oximetry(97, 130)),
        ("cms50-old", "a532074055", Oximetry(85, 64)),  # "SpO2 falling" is Berry's "unplugged".
        ("berry", "a532074055", Oximetry(lost="its probe is unplugged or faulty")),
        ("berry", "8532477f7f", Oximetry(lost=SEARCHING)),
        ("cms50-old", "8532070000", Oximetry(lost=SEARCHING)),
        ("cms50", "01e885b39682e1ffff", Oximetry(97, 130)),
        ("cms50", "01e185b396c1e1ffff", Oximetry(lost=OFF_FINGER)),
        ("heart-rate", "19 2c01 1000 0004", Heartbeats(300, (1000,))),
        ("heart-rate", "14 3c 0004", Heartbeats(60, (), "off the skin")),
        ("heart-rate", "06 3c", Heartbeats(60, ())),
        ("plx", "1f cff3 4e00 61004d00 60004c00 2000 200000 2cf0", Oximetry(97.5, 78)),
        ("plx", "08 6200 4e00 000800", Oximetry(lost=OFF_FINGER)),
        ("plx", "04 6200 4e00 0004", Oximetry(lost="sending stored, demo or test values")),
        ("plx", "04 6200 4e00 0080", Oximetry(lost="it doubts its own reading")),
        ("polar-ecg", "00 0100000000000000 00 ffffff 000080", Ecg(1, 130, [-1, -(2**23)])),
        ("polar-ecg", "f0020005", Refusal("it refused with code 5")),
    ],
)
def test_constructed_packets(kind, packet, reading):
    assert KINDS[kind].decode(bytes.fromhex(packet)).readings == [reading]


@pytest.mark.parametrize("raw", [0x07FF, 0x0800, 0x07FE, 0x0802, 0x0801])
def test_an_sfloat_code_is_no_value(raw):
    assert plx.sfloat(raw.to_bytes(2, "little")) is None


def test_every_command_has_a_right_checksum_and_none_resets_a_ring():
    (poll,) = KINDS["viatom"].poll
    assert poll[1] == 0x17 and frames.crc8(poll[:-1]) == poll[-1:]
    assert KINDS["viatom"].start == KINDS["viatom"].wake == KINDS["viatom"].stop == ()
    assert all(frames.crc8_maxim(each[:-1]) == each[-1:] for each in KINDS["pc60fw"].wake)


@settings(max_examples=100)
@given(st.sampled_from(STREAMS), READINGS, st.lists(st.integers(0, 250), max_size=12))
def test_a_stream_may_be_cut_anywhere(kind, readings, cuts):
    data = b"".join(frames.OXIMETERS[kind][0](*each) for each in readings)
    edges = [0, *sorted(cuts), len(data)]
    assert oximetry(kind, *(data[a:b] for a, b in zip(edges, edges[1:], strict=False))) == readings  # noqa: RUF007


@settings(max_examples=100)
@given(st.sampled_from(STREAMS), READINGS, st.binary(max_size=60))
def test_a_stream_finds_its_frames_again_after_noise(kind, readings, noise):
    readings = [(90, 60)] * 3 + readings
    sent = [frames.OXIMETERS[kind][0](*each) for each in readings]
    assert oximetry(kind, noise, *sent)[-len(readings) :] == readings


@settings(max_examples=100)
@given(st.sampled_from(["viatom", "pc60fw"]), st.integers(0, 20), st.integers(1, 255))
def test_a_damaged_frame_is_never_read_and_costs_no_other(kind, at, flip):
    frame = frames.OXIMETERS[kind][0]
    damaged = bytearray(frame(97, 60))
    damaged[at % len(damaged)] ^= flip
    assert oximetry(kind, bytes(damaged), *[frame(91, 70)] * 3) == [(91, 70)] * 3


@settings(max_examples=200)
@given(st.sampled_from(sorted(KINDS)), st.binary(max_size=80))
def test_any_bytes_give_only_possible_readings_and_a_short_rest(kind, data):
    readings, rest, damaged = KINDS[kind].decode(data)
    assert data.endswith(rest) and len(rest) <= 40 and 0 <= damaged <= len(data)
    for each in readings:
        if isinstance(each, Oximetry):
            assert each.lost if each.spo2 is None else 30 <= each.spo2 <= 100.5
