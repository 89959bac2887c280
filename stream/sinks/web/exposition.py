"""Several engines' `/metrics` pages as one."""

import re
from collections.abc import Mapping

from stream.core.health import Health
from stream.sinks.prometheus import PREFIX

_SAMPLE_NAME = re.compile(r"\w+")


def merged(pages: Mapping[str, str | None], own: Health) -> bytes:
    """Each series gets a `worker` label: the key of its page, which is None if it did not answer.

    Lines are relabelled as text, since parsing a thousand beds' series would take a second.
    """
    # A family's lines must stay together, under one HELP and one TYPE.
    headers: dict[str, dict[str, None]] = {}
    samples: dict[str, list[str]] = {}

    def add(name: str, labels_and_value: str) -> None:
        samples.setdefault(name, []).append(f"{name}{{{labels_and_value}")

    for worker, page in pages.items():
        label = f'worker="{worker}"'
        if page is None:
            add(f"{PREFIX}fault", f'{label},part="worker"}} 1')
        for line in (page or "").split("\n"):
            if line.startswith("#"):
                headers.setdefault(line.split()[2], {})[line] = None
            elif found := _SAMPLE_NAME.match(line):
                rest = line[found.end() :]
                add(found[0], f"{label},{rest[1:]}" if rest[0] == "{" else f"{label}}}{rest}")
    for part in list(own.faults):
        add(f"{PREFIX}fault", f'part="{part}"}} 1')
    for reason, count in list(own.problems.items()):
        add(f"{PREFIX}dropped_total", f'reason="{reason}"}} {count}')
    return "".join(
        f"{line}\n" for name, lines in samples.items() for line in (*headers.get(name, ()), *lines)
    ).encode()
