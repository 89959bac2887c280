import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.browser import browser, page  # noqa: F401
from tests.support import APNEASTREAM, ROOT, SHARED, Mosquitto, find_program

LSL_ON_LOOPBACK = """\
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
SessionID = SESSION
[ports]
IPv6 = disable
PortRange = 256
"""

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep everything that the tests start on 127.0.0.1, and out of the user's own folders."""
    folder = tempfile.TemporaryDirectory(prefix="apneastream-tests-")
    config.add_cleanup(folder.cleanup)
    lsl = Path(folder.name, "lsl_api.cfg")
    # A session of its own, so that parallel workers do not see each other's outlets.
    lsl.write_text(LSL_ON_LOOPBACK.replace("SESSION", f"tests-{os.getpid()}"))
    for name in ("APNEASTREAM_NOTIFY_URL", "APNEASTREAM_WEBHOOK_URL"):
        os.environ.pop(name, None)
    os.environ.update(
        LSLAPICFG=str(lsl),
        ORT_DISABLE_TELEMETRY="1",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        XDG_STATE_HOME=folder.name,
        DBUS_SYSTEM_BUS_ADDRESS=f"unix:path={folder.name}/no-bus",
        OMP_NUM_THREADS="1",
        PYTHONPATH=str(ROOT),
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"no test may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "nights").is_dir():
        pytest.skip("needs the real recordings in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def nights(shared):
    return shared / "nights"


@pytest.fixture
def broker(tmp_path):
    if not find_program("mosquitto"):
        pytest.skip("needs Mosquitto")
    with Mosquitto(tmp_path / "broker") as running:
        yield running


@pytest.fixture(scope="session")
def cli():
    def run(*args, timeout=300, **options):
        command = [*APNEASTREAM, *map(str, args)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run


@pytest.fixture
def spawn():
    started = []

    def start(*argv, **options):
        started.append(subprocess.Popen(list(map(str, argv)), **options))
        return started[-1]

    yield start
    for process in started:
        process.terminate()
    for process in started:
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
