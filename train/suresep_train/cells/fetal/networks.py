"""Two kinds of network. Each runs on whole recordings in training, and by steps in the cell."""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from suresep_train.cells.fetal import constants as k

# For each layer, the rows that each frame's three taps read
_TAPS = [
    (torch.arange(k.FRAMES)[:, None] + 2**layer * torch.arange(3)).flatten()
    for layer in range(max(k.MATERNAL_LAYERS, k.FETAL_LAYERS))
]


class Dense(nn.Module):
    """A linear layer whose weights are (inputs, outputs), as C reads them."""

    def __init__(self, inputs: int, outputs: int, bias: float = 0.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, outputs) * 0.6 / inputs**0.5)
        self.bias = nn.Parameter(torch.full((outputs,), bias))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight + self.bias


class Detector(nn.Module):
    """Dilated causal convolutions of three taps, from frames to a beat's logit at each sample.

    The last layers are also given a context: the running mean of an earlier layer's peak in each
    hop. It can tell them, say, that there is a wider QRS than this one, which must then be fetal.
    """

    def __init__(self, inputs: int, width: int, layers: int) -> None:
        super().__init__()
        self.reaches = [2 << layer for layer in range(layers)]
        self.first = Dense(inputs, width)
        self.layers = nn.ModuleList(Dense(3 * width, width) for _ in range(layers))
        self.context = Dense(width, width)
        self.last = Dense(width, k.FRAME, k.PRIOR_LOGIT)

    def forward(self, frames: Tensor) -> Tensor:
        """From (recordings, frames, inputs) to (recordings, samples)."""
        y, means = self.first(frames), _running_means(frames.shape[1] // k.FRAMES)
        for number, (layer, reach) in enumerate(zip(self.layers, self.reaches, strict=True)):
            # As an image one row high, with the channels last, it trains a third faster.
            image = F.pad(y, (0, 0, reach, 0)).mT[:, :, None]
            weight, bias = layer.parameters()
            kernel = weight.unflatten(0, (3, -1)).permute(2, 1, 0)[:, :, None]
            change = F.conv2d(image, kernel, bias, dilation=reach // 2)[:, :, 0].mT.relu()
            y = y + change
            if self._gives_context(number):
                context = self.context(means @ change.unflatten(1, (-1, k.FRAMES)).amax(2))
                y = (y.unflatten(1, (-1, k.FRAMES)) + context[:, :, None]).flatten(1, 2)
        return self.last(y).flatten(1)

    def step(self, frames: Tensor, memory: Tensor, hops: Tensor) -> tuple[Tensor, Tensor]:
        """The same for one hop. `memory` holds each layer's newest inputs, and then the context."""
        y, kept = self.first(frames), []
        *pasts, context = memory.split([*self.reaches, 1])
        for number, (layer, past) in enumerate(zip(self.layers, pasts, strict=True)):
            joined = torch.cat([past, y])
            kept.append(joined[k.FRAMES :])
            change = layer(joined.index_select(0, _TAPS[number]).reshape(k.FRAMES, -1)).relu()
            y = y + change
            if self._gives_context(number):
                context = context + (change.amax(0, keepdim=True) - context) / hops
                y = y + self.context(context)
        return self.last(y).reshape(1, -1), torch.cat([*kept, context])

    def _gives_context(self, number: int) -> bool:
        return number == len(self.layers) - k.LATE_LAYERS - 1


@cache
def _running_means(hops: int) -> Tensor:
    """The weight of each hop in the context at each."""
    rows = [torch.zeros(hops)]
    for count, hop in enumerate(torch.eye(hops), 1):
        rows.append(rows[-1].lerp(hop, 1 / min(count, k.CONTEXT_HOPS)))
    return torch.stack(rows[1:])


class Gate(nn.Module):
    """An LSTM over one heart's candidates, which gives the logits that decide each."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first = Dense(inputs, width)
        self.lstm = nn.LSTM(width, width, batch_first=True)
        self.hidden = Dense(2 * width, width)
        self.last = Dense(width, outputs)
        with torch.no_grad():
            self.lstm.get_parameter("bias_hh_l0")[width : 2 * width] += 1.5

    def forward(self, candidates: Tensor) -> Tensor:
        """From (recordings, candidates, inputs) to (recordings, candidates, outputs)."""
        x = self.first(candidates).relu()
        return self._logits(x, self.lstm(x)[0])

    def step(self, candidate: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The probabilities for one candidate. `memory` holds the LSTM's output and cell."""
        x, width = self.first(candidate).relu(), self.lstm.hidden_size
        from_input, from_output, bias, other_bias = self.lstm.parameters()
        output, cell = memory.split(width, 1)
        sums = x @ from_input.T + (output @ from_output.T + (bias + other_bias))
        admit, keep, new, emit = sums.split(width, 1)
        cell = (keep.sigmoid() * cell + admit.sigmoid() * new.tanh()).clamp(-k.MAX_CELL, k.MAX_CELL)
        output = emit.sigmoid() * cell.tanh()
        return self._logits(x, output).sigmoid(), torch.cat([output, cell], 1)

    def _logits(self, x: Tensor, memory: Tensor) -> Tensor:
        return self.last(self.hidden(torch.cat([x, memory], -1)).relu())
