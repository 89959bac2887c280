"""Night ids that a bed has not had before."""

from collections.abc import Iterable


class NightNames:
    """The engine proposes an id from the device's clock, which may restart at the same time every night.

    An id later than all of a bed's earlier ones is new. Any other gets a number, so two values per
    bed are enough, and they outlive the nights that retention deletes.
    """

    def __init__(self, journaled: bool = True) -> None:
        self._journaled = journaled
        #: bed -> (bed, the latest id proposed, how many ids were numbered)
        self.beds: dict[str, tuple[str, str, int]] = {}
        #: (bed, id) of the nights named since the store last emptied this list.
        self.given: list[tuple[str, str]] = []
        #: While the journal is scored again, the ids that its entry gave the first time.
        self.recalled: list[tuple[str, str]] = []

    def load(self, rows: Iterable[tuple[str, str, int]]) -> None:
        self.beds.update((row[0], row) for row in rows)

    def __call__(self, bed: str, proposed: str) -> str:
        for i, (named_bed, _) in enumerate(self.recalled):
            if named_bed == bed:
                return self.recalled.pop(i)[1]
        _, newest, repeats = self.beds.get(bed, (bed, "", 0))
        if proposed > newest:
            self.beds[bed], night = (bed, proposed, repeats), proposed
        else:
            self.beds[bed], night = (bed, newest, repeats + 1), f"{proposed}-{repeats + 2}"
        if self._journaled:
            self.given.append((bed, night))
        return night
