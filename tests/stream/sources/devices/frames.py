"""What each kind of device would send. Written from the wire formats, and not with the decoders' help."""

import struct

import numpy as np


def crc8(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x107) if crc & 0x80 else crc << 1
    return bytes([crc])


def crc8_maxim(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1 ^ 0x8C) if crc & 1 else crc >> 1
    return bytes([crc])


def plx(spo2, pulse):
    return struct.pack("<BHHH", 0x0C, spo2 or 0x07FF, pulse or 0x07FF, 0x20) + (
        b"\0\0\0" if spo2 else b"\0\x08\0"
    )


def viatom_reply(payload):
    frame = b"\x55\x00\xff\x00\x00" + struct.pack("<H", len(payload)) + payload
    return frame + crc8(frame)


def viatom(spo2, pulse, battery=90):
    return viatom_reply(struct.pack("<BHIBBBBBB", spo2 or 0xFF, pulse or 0xFFFF, 0, battery, 0, 0, 9, 1, 0))


def pc60fw_frame(group, kind, data):
    frame = bytes([0xAA, 0x55, group, len(data) + 2, kind]) + data
    return frame + crc8_maxim(frame)


def pc60fw(spo2, pulse):
    return pc60fw_frame(0x0F, 1, struct.pack("<BHBBB", spo2, pulse, 81, 0 if spo2 else 2, 0xC0))


def five_bytes(spo2, pulse):
    third = 7 | (pulse >> 7 << 6) | (0 if spo2 else 0x10)
    return bytes([0x85, 0x13, third, pulse & 0x7F, spo2 or 127])  # The pleth is XOFF.


def cms50(spo2, pulse):
    data = [5 if spo2 else 0x80, 0x33, 0x16, pulse or 0xFF, spo2 or 0x7F, 0xFF, 0xFF]
    return bytes([1, 0x80 | sum(byte >> 7 << n for n, byte in enumerate(data)), *(b | 0x80 for b in data)])


def heart_rate(rr_ms):
    ticks = [round(ms * 1.024) for ms in rr_ms]
    return struct.pack(f"<BB{len(ticks)}H", 0x10 if ticks else 0, 60, *ticks)


def polar_ecg(clock_ns, microvolts):
    samples = np.asarray(microvolts, "<i4").view(np.uint8).reshape(-1, 4)[:, :3]
    return struct.pack("<BQB", 0, clock_ns, 0) + samples.tobytes()


#: kind -> (a frame from whole SpO2 and pulse, 0 being lost; frames a second)
OXIMETERS = {
    "plx": (plx, 1),
    "viatom": (viatom, 1),
    "pc60fw": (pc60fw, 1),
    "berry": (five_bytes, 100),
    "cms50-old": (five_bytes, 60),
    "cms50": (cms50, 60),
}


def second_of(kind, spo2, pulse):
    frame, count = OXIMETERS[kind]
    return frame(spo2, pulse) * count


def dipping(seconds):
    """(SpO2, pulse) for each second, with one dip a minute."""
    spo2 = np.interp(np.arange(seconds) % 60, [20, 45, 55], [96, 89, 96]).round().astype(int)
    return list(zip(spo2.tolist(), (60 + np.arange(seconds) % 7).tolist(), strict=True))
