"""The `[cluster]` table."""

from typing import Annotated

from msgspec import Meta

from stream.core.settings import Settings


class ClusterSettings(Settings, frozen=True):
    #: How many engines `run --cluster` starts, unless `--workers` says otherwise.
    workers: Annotated[int, Meta(ge=1, le=10_000)] = 2
    #: The CPUs that each reserves from Ray.
    cpus_per_worker: Annotated[float, Meta(ge=0)] = 1.0
