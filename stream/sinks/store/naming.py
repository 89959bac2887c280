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
        self.newest_import = 0
        self._imported: set[tuple[str, str]] = set()

    def avoid(self, imports: Iterable[tuple[int, str, str]]) -> None:
        """Take note of (number, bed, id) of nights that came into the folder from files."""
        for self.newest_import, bed, night in imports:
            self._imported.add((bed, night))

    def load(self, rows: Iterable[tuple[str, str, int]]) -> None:
        self.beds.update((row[0], row) for row in rows)

    def __call__(self, bed: str, proposed: str) -> str:
        for i, (named_bed, _) in enumerate(self.recalled):
            if named_bed == bed:
                return self.recalled.pop(i)[1]
        _, newest, repeats = self.beds.get(bed, (bed, "", 0))
        night, new = proposed, proposed > newest
        while not new or (bed, night) in self._imported:
            repeats += 1
            night, new = f"{proposed}-{repeats + 1}", True
        self.beds[bed] = (bed, max(proposed, newest), repeats)
        if self._journaled:
            self.given.append((bed, night))
        return night
