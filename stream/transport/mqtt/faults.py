"""A broker's faults, each of which shows in /healthz while it lasts and in the log when it begins."""

from stream.core.health import Health


def set_fault(health: Health, name: str, text: str | None) -> None:
    if text is None:
        health.faults.pop(name, None)
        return
    if name not in health.faults:
        health.problem(name, text)
    health.faults[name] = text
