"""The network of the epoch models: a CNN per block, then a recurrent layer in both directions.

Departures from the papers, so that it runs live and suits some sixty people: four narrow
convolutions; a forward pass that carries its state through the night; a backward pass that starts
two blocks ahead, afresh for each epoch.
"""

import copy
import math

import torch
from torch import Tensor, nn

from stream.frame import EPOCH_S
from stream.operators.epoch_inputs import LOOK_AHEAD_BLOCKS

# What the network's logits mean.
EVENT, MINUTE, HYPOPNEA = range(3)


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
            x = torch.cat([x[:, tap : tap + 1 - self.taps or None] for tap in range(self.taps)], 2)
        if self.training:
            return self.norm(self.linear(x).flatten(0, 1)).relu_().unflatten(0, x.shape[:2])
        scale = self.norm.weight / (self.norm.running_var + self.norm.eps).sqrt()
        shift = self.norm.bias - self.norm.running_mean * scale
        return (x @ (self.linear.weight.T * scale) + shift).relu()


class EpochNetwork(nn.Module):
    """`signal` (batch, CONTEXT_S + 30 * steps, columns) and `memory` to logits and the next memory."""

    def __init__(
        self,
        columns: int,
        cell: str,
        width: int = 32,
        features: int = 64,
        hidden: int = 48,
        dropout: float = 0.2,
    ) -> None:
        super().__init__()
        # Steps of 3, 3, 6 and 6 s; together they reach back 6 + 6 + 6 + 12 s.
        self.convolutions = nn.Sequential(
            Convolution(columns, width, stride=3, taps=3),
            Convolution(width, width, stride=1, taps=3),
            Convolution(width, width, stride=2, taps=2),
            Convolution(width, width, stride=1, taps=3),
        )
        self.summary = Convolution(width, features, stride=EPOCH_S // 6, taps=1)
        self.dropout = nn.Dropout(dropout)
        recurrent = {"gru": nn.GRU, "lstm": nn.LSTM}[cell]
        self.forwards = recurrent(features, hidden)
        self.backwards = recurrent(features, hidden // 2)
        self.head = nn.Linear(hidden + hidden // 2, 3)
        self._sizes = [hidden] * (2 if cell == "lstm" else 1) + [LOOK_AHEAD_BLOCKS * features]
        self.memory_size = sum(self._sizes)
        self.width = width

    def forward(self, signal: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        *state, waiting = memory.split(self._sizes, 1)
        activations = self.convolutions(signal)
        fresh = self.dropout(self.summary(activations))
        width = fresh.shape[2]
        blocks = torch.cat([waiting.reshape(-1, LOOK_AHEAD_BLOCKS, width), fresh], 1).transpose(0, 1)
        steps = [blocks[k : k - LOOK_AHEAD_BLOCKS or None] for k in range(LOOK_AHEAD_BLOCKS + 1)]
        state = [part[None].contiguous() for part in state]
        past, after = self.forwards(steps[0], tuple(state) if len(state) > 1 else state[0])
        future = self.backwards(torch.stack(steps[::-1]).flatten(1, 2))[0][-1]
        both = torch.cat([past, future.reshape(past.shape[0], -1, future.shape[1])], 2)
        logits = self.head(self.dropout(both.transpose(0, 1)))
        state = [part[0] for part in (after if len(state) > 1 else [after])]
        waiting = blocks[-LOOK_AHEAD_BLOCKS:].transpose(0, 1).flatten(1)
        return logits, torch.cat([*state, waiting], 1), activations


class Scoring(nn.Module):
    """A trained network as it ships: its scores are `p_apneic`, `p_event` and the hypopnea share."""

    def __init__(self, network: EpochNetwork, target: int, class_weight: float) -> None:
        super().__init__()
        self.network = copy.deepcopy(network)
        head, rows = self.network.head, [target, EVENT, HYPOPNEA]
        # Weighting a class moves the best logit by the weight's logarithm and changes nothing else.
        head.weight.data, head.bias.data = head.weight.data[rows], head.bias.data[rows]
        head.bias.data[0] += math.log(class_weight)

    def forward(self, signal: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, memory, activations = self.network(signal, memory)
        return logits.sigmoid(), memory, activations
