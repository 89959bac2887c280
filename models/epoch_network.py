"""The network of the epoch models: a CNN per block, then a recurrent layer in both directions.

Departures from the papers, so that it runs live and suits some sixty people: four narrow
convolutions; a measure of periodicity beside them; a forward pass that carries its state through the
night; a backward pass that starts two blocks ahead, afresh for each epoch; a sigmoid for
each target in place of a softmax over classes, because most nights do not label the kind of an event.
"""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from stream.core.frame import EPOCH_S
from stream.operators.inference.epoch_inputs import CONTEXT_S, LOOK_AHEAD_BLOCKS, Reader

# What the network's logits mean.
EVENT, MINUTE, HYPOPNEA = range(3)
#: The convolutions give so many channels for every so many seconds.
WIDTH, STEP_S = 32, 6
_BLOCK_STEPS = EPOCH_S // STEP_S
_FEATURES, _CYCLE_FEATURES = 56, 24
_FORWARD_UNITS, _BACKWARD_UNITS = 32, 16


def _shifted(x: Tensor, count: int, axis: int) -> list[Tensor]:
    """Every run of `count` neighbours along an axis: the runs' first members, their second, and so on."""
    return [x[(slice(None),) * axis + (slice(k, k + 1 - count or None),)] for k in range(count)]


class Convolution(nn.Module):
    """Convolution, batch norm and ReLU on (batch, time, channels), as one matrix product.

    ONNX Runtime's Conv sums in an order that depends on the length of its input. Its MatMul with
    constant weights does not, so a night scored whole matches one scored live bit for bit.
    """

    def __init__(self, inputs: int, outputs: int, stride: int, taps: int) -> None:
        super().__init__()
        self.stride, self.taps = stride, taps
        self.linear = nn.Linear(inputs * stride * taps, outputs, bias=False)
        self.norm = nn.BatchNorm1d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        x = x.reshape(x.shape[0], -1, self.linear.in_features // self.taps)
        if self.taps > 1:
            x = torch.cat(_shifted(x, self.taps, 1), 2)
        if self.training:
            return self.norm(self.linear(x).flatten(0, 1)).relu_().unflatten(0, x.shape[:2])
        scale = self.norm.weight / (self.norm.running_var + self.norm.eps).sqrt()
        shift = self.norm.bias - self.norm.running_mean * scale
        return (x @ (self.linear.weight.T * scale) + shift).relu()


class Cycles(nn.Module):
    """How strongly the last four minutes repeat, at periods from 18 to 120 s.

    Apneas that follow each other can move a signal less than its noise does, and show only by their
    regularity. It looks at one input column and a few learned mixtures of the convolutions' channels.
    """

    BLOCKS, TRACES, PERIODS = 8, 4, 12

    def __init__(self, columns: int, column: int, outputs: int) -> None:
        super().__init__()
        self.mix = nn.Linear(WIDTH, self.TRACES - 1, bias=False)
        self.summary = Convolution(self.TRACES * self.PERIODS, outputs, stride=1, taps=1)
        self.memory_size = (self.BLOCKS - 1) * self.TRACES * _BLOCK_STEPS
        mean = torch.zeros(STEP_S, columns)
        mean[:, column] = 1 / STEP_S
        self.mean = nn.Buffer(mean.reshape(-1, 1))
        steps = self.BLOCKS * _BLOCK_STEPS
        time = (torch.arange(steps)[:, None] + 0.5) / steps
        taper = torch.sin(math.pi * time**1.5)  # It peaks late, to favour what is recent.
        phase = 2 * math.pi * time * torch.arange(2, 2 + self.PERIODS)
        waves = torch.cat([phase.cos(), phase.sin()], 1) * taper
        self.waves = nn.Buffer(2 * (waves - taper * waves.sum(0) / taper.sum()) / taper.sum())

    def forward(self, signal: Tensor, activations: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        batch = signal.shape[0]
        plain = signal[:, CONTEXT_S:].reshape(batch, -1, self.mean.shape[0]) @ self.mean
        fresh = torch.cat([plain, self.mix(activations)], 2).reshape(batch, -1, _BLOCK_STEPS, self.TRACES)
        earlier = memory.reshape(-1, self.BLOCKS - 1, self.TRACES, _BLOCK_STEPS)
        traces = torch.cat([earlier, fresh.transpose(2, 3)], 1)
        real, imaginary = (torch.cat(_shifted(traces, self.BLOCKS, 1), 3) @ self.waves).split(self.PERIODS, 3)
        power = (real * real + imaginary * imaginary + 1e-3).log()
        return self.summary(power), traces[:, 1 - self.BLOCKS :].flatten(1)


class EpochNetwork(nn.Module):
    """`signal` (batch, CONTEXT_S + 30 * steps, columns) and `memory` to logits and the next memory."""

    def __init__(self, reader: Reader, cell: str, cycles: bool, dropout: float) -> None:
        super().__init__()
        # Steps of 3, 3, 6 and 6 s; together they reach back 6 + 6 + 6 + 12 s.
        self.convolutions = nn.Sequential(
            Convolution(reader.columns, WIDTH, stride=3, taps=3),
            Convolution(WIDTH, WIDTH, stride=1, taps=3),
            Convolution(WIDTH, WIDTH, stride=2, taps=2),
            Convolution(WIDTH, WIDTH, stride=1, taps=3),
        )
        self.summary = Convolution(WIDTH, _FEATURES - cycles * _CYCLE_FEATURES, stride=_BLOCK_STEPS, taps=1)
        self.cycles = Cycles(reader.columns, reader.swing_column, _CYCLE_FEATURES) if cycles else None
        self.dropout = nn.Dropout(dropout)
        recurrent, states = {"gru": (nn.GRU, 1), "lstm": (nn.LSTM, 2)}[cell]
        self.forwards = recurrent(_FEATURES, _FORWARD_UNITS)
        self.backwards = recurrent(_FEATURES, _BACKWARD_UNITS)
        self.head = nn.Linear(_FORWARD_UNITS + _BACKWARD_UNITS, 3)
        self._sizes = [_FORWARD_UNITS] * states + [LOOK_AHEAD_BLOCKS * _FEATURES]
        self._sizes += [self.cycles.memory_size] if self.cycles else []
        self._states = states
        self.memory_size = sum(self._sizes)

    def forward(
        self, signal: Tensor, memory: Tensor, activations: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        activations = self.convolutions(signal) if activations is None else activations
        parts = memory.split(self._sizes, 1)
        state, (waiting, *traces) = list(parts[: self._states]), parts[self._states :]
        fresh = self.summary(activations)
        if self.cycles:
            cycles, traces[0] = self.cycles(signal, activations, traces[0])
            fresh = torch.cat([fresh, cycles], 2)
        blocks = torch.cat([waiting.reshape(-1, LOOK_AHEAD_BLOCKS, _FEATURES), self.dropout(fresh)], 1)
        ahead = _shifted(blocks.transpose(0, 1), LOOK_AHEAD_BLOCKS + 1, 0)
        state = [part[None].contiguous() for part in state]
        past, after = self.forwards(ahead[0], tuple(state) if len(state) > 1 else state[0])
        future = self.backwards(torch.stack(ahead[::-1]).flatten(1, 2))[0][-1]
        both = torch.cat([past, future.reshape(past.shape[0], -1, _BACKWARD_UNITS)], 2)
        state = [part[0] for part in (after if len(state) > 1 else [after])]
        memory = torch.cat([*state, blocks[:, -LOOK_AHEAD_BLOCKS:].flatten(1), *traces], 1)
        both = self.dropout(both.transpose(0, 1))
        logits = self.head(both)
        if self.training:
            # Typed events are too few to shape the features: they only fit their own row of the head.
            logits = torch.cat([logits[..., :HYPOPNEA], self.head(both.detach())[..., HYPOPNEA:]], 2)
        return logits, memory


class Scoring(nn.Module):
    """Trained networks, averaged. The scores are `p_apneic`, `p_event` and the hypopnea share."""

    def __init__(self, networks: Sequence[EpochNetwork], target: int, class_weight: float) -> None:
        super().__init__()
        self.networks = nn.ModuleList(copy.deepcopy(networks))
        self.width = WIDTH * len(networks)
        self.memory_size = sum(network.memory_size for network in networks)
        rows = [target, EVENT, HYPOPNEA]
        for head in (network.head for network in self.networks):
            head.weight.data, head.bias.data = head.weight.data[rows], head.bias.data[rows]
            # Weighting a class moves the best logit by the weight's logarithm and changes nothing else.
            head.bias.data[0] += math.log(class_weight)

    def forward(self, signal: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # One tensor for all the networks, because that is where Grad-CAM probes.
        activations = torch.cat([network.convolutions(signal) for network in self.networks], 2)
        memories = memory.split([network.memory_size for network in self.networks], 1)
        parts = zip(self.networks, memories, activations.split(WIDTH, 2), strict=True)
        logits, memories = zip(*(network(signal, *inputs) for network, *inputs in parts), strict=True)
        return (sum(logits[1:], logits[0]) / len(logits)).sigmoid(), torch.cat(memories, 1), activations
