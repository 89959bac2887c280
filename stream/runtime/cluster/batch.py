"""A batch of independent jobs, such as the nights of an archive, spread over a cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from stream.runtime.cluster.connect import connected, ray_output_to_stderr

Item = TypeVar("Item")
Result = TypeVar("Result")

# Enough to keep every core busy behind one slow job, without holding a whole archive's results.
JOBS_PER_CPU = 4


def _call(function: Callable[[Item], Result], item: Item) -> Result:
    return function(item)


def map_on_cluster(
    address: str, function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """Like `map`, in order. A job whose worker dies is run again; one that raises ends the batch.

    `function` must be importable on every node, and paths must be absolute and the same there.
    """
    waiting = iter(items)
    running: deque[Any] = deque()
    with connected(address) as ray:
        job = ray.remote(num_cpus=1)(_call)
        while True:
            room = JOBS_PER_CPU * max(1, int(ray.cluster_resources().get("CPU", 0))) - len(running)
            running.extend(job.remote(function, item) for item in islice(waiting, max(0, room)))
            if not running:
                return
            try:
                with ray_output_to_stderr():
                    result = ray.get(running.popleft())
            except ray.exceptions.RayTaskError as error:
                raise error.cause from error
            yield result
