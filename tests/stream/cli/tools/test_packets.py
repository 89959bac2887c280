import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from replay.chunk import Chunk
from replay.simulator.sensors import simulate
from stream.cli.tools.publish.packets import MAX_STAGGER_S, device_packets, packet_length_s, sample_times
from stream.transport.mqtt.payloads import read_packet, write_json
from tests.transport_support import T0


def test_packets_grow_with_speed_but_stay_within_the_limits():
    oximeter = simulate(duration_s=700, roles=["spo2"])
    assert [packet_length_s(oximeter, speed) for speed in (0.5, 1, 100, 1e6, None)] == [1, 1, 50, 600, 600]
    dense = simulate(duration_s=100, roles=["ecg"], rates_hz={"ecg": 2000})
    (chunk,) = next(dense.slices(packet_length_s(dense, None))).chunks
    assert read_packet(write_json([chunk._replace(values=chunk.values * -1e-20)])).chunks


@given(st.dictionaries(st.sampled_from(["spo2", "flow", "rr"]), st.sets(st.integers(0, 600), max_size=8)))
def test_gaps_and_late_channels_become_packets_in_time_order(edges_by_role):
    chunks = []
    for role, edges in edges_by_role.items():
        edges = sorted(edges)
        for since, until in zip(edges[::2], edges[1::2], strict=False):
            seconds = np.arange(since, until)
            rate_hz, times = (0.0, T0 + seconds) if role == "rr" else (1.0, None)
            chunks.append(Chunk(role, T0 + since, rate_hz, seconds.astype(np.float32), times))

    def samples(some):
        return sorted(
            (c.role, *pair) for c in some for pair in zip(sample_times(c, T0), c.values, strict=True)
        )

    packets = list(device_packets(chunks))
    assert samples(chunk for packet in packets for chunk in packet) == samples(chunks)
    starts = [min(chunk.t for chunk in packet) for packet in packets]
    assert starts == sorted(starts)
    for packet, start in zip(packets, starts, strict=True):
        assert len({chunk.role for chunk in packet}) == len(packet)
        assert max(chunk.t for chunk in packet) <= start + MAX_STAGGER_S
