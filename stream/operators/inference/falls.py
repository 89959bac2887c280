"""Desaturations as a floor under a model's expected events.

The models learned from healthy people and clear patients, and so take a lone fall for nothing. Each
fall therefore claims its worth from what the model expected in the epochs that lead up to it, and
whatever it does not find there is added. An event that both saw thus counts once.
"""

from stream.core.frame import EPOCH_S
from stream.core.state import State

#: The events that a fall of at least so many points is worth, deepest first.
WORTH = ((5.0, 0.8), (4.0, 0.6), (3.0, 0.3))
#: A quicker fall is no answer to an event of 10 s.
MIN_DURATION_S = 8
#: A fall may claim from the ten minutes up to its nadir: where events are dense, the model counts better.
CLAIM_EPOCHS = 20
#: No model decides an epoch sooner after its end. A fall that is known later goes to a later epoch.
KNOWN_WITHIN_S = 50


class Falls(State):
    #: (epoch of the nadir, worth) of the falls whose epoch is not decided yet.
    waiting: list[tuple[int, float]] = []
    #: The expected events of the last epochs that no fall has claimed, oldest first.
    unclaimed: list[float] = []

    def add(self, onset: float, duration_s: float, drop: float, decided_at: int = 0) -> None:
        for least, worth in WORTH:
            if drop >= least and duration_s >= MIN_DURATION_S:
                epoch = int(max(onset + duration_s, decided_at - KNOWN_WITHIN_S) // EPOCH_S)
                self.waiting.append((epoch, worth))
                return

    def shortfall(self, epoch: int, expected: float) -> float:
        """What the falls of this epoch add to the `expected` events. To be called for each epoch in turn."""
        unclaimed, added = self.unclaimed, 0.0
        unclaimed.append(max(expected, 0.0))
        del unclaimed[:-CLAIM_EPOCHS]
        while self.waiting and self.waiting[0][0] <= epoch:
            due, worth = self.waiting.pop(0)
            if due == epoch:
                for i, found in enumerate(unclaimed):
                    if found >= worth:
                        unclaimed[i], worth = found - worth, 0.0
                        break
                    unclaimed[i], worth = 0.0, worth - found
                added += worth
        return added

    def skip_to(self, epoch: int) -> None:
        """The epochs before this one will not be decided."""
        self.waiting, self.unclaimed = [fall for fall in self.waiting if fall[0] >= epoch], []
