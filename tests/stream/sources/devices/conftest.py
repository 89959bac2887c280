import pytest


@pytest.fixture(autouse=True)
def no_hardware(monkeypatch, tmp_path):
    """Whatever a test gets wrong, it reaches neither this computer's Bluetooth nor its serial ports."""
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/no-bus")
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    monkeypatch.setattr("stream.sources.devices.serial_port.STABLE_NAMES", tmp_path / "by-id")
