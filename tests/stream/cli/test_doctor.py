import numpy as np
import pylsl

from tests.support import free_port


def test_it_shows_versions_the_provider_the_broker_and_streams(cli, broker):
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("cot SpO2", "SpO2", 1, 1, "float32", "doctor"))
    result = cli("doctor", "--mqtt", broker.url)
    assert result.returncode == 0, result.stdout
    for expected in (np.__version__, "ExecutionProvider", f"{broker.url} is reachable", "-> bed cot: spo2"):
        assert expected in result.stdout
    assert not outlet.have_consumers()


def test_only_a_named_broker_is_tried(cli):
    assert "not checked" in cli("doctor", "--no-lsl").stdout
    result = cli("doctor", "--no-lsl", "--mqtt", f"mqtt://127.0.0.1:{free_port()}")
    assert result.returncode == 1 and "PROBLEM: cannot reach" in result.stdout
