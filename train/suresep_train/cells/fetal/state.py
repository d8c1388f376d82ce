"""The state of the fetal cell. All zeros is a fresh start.

onnxruntime pays for every tensor that a loop carries. So between hops, the parts that only an
update reads are packed into three, which leaves the flat state as it is.
"""

import math

import torch
from torch import Tensor

from suresep_train.cells.fetal import constants as k

Shapes = dict[str, tuple[int, ...]]

_OF_EACH_CHANNEL = {  # the length of a channel's row
    "signal": k.SIGNAL_LINE,  # conditioned. Exactly 0 is missing
    "residual": k.RESIDUAL_LINE,  # less the mother
    "middle": k.MIDDLE_LINE,  # its middle band
    "highpass": 2,
    "hum": 2 * k.HUM_LINES,  # amplitudes of the cosines, then of the sines
    "log_level": 1,
    "level_hops": 1,
    "maternal_template": k.TEMPLATE + 1,  # the last column, for between beats, stays 0
    "fit": k.SIGNAL_LINE,  # of her QRS, not yet subtracted
    "likeness": 1,
    "fetal_template": k.TAPS,
    "fetal_qrs": k.TAPS,  # the same, aligned to a sample
    "lead": 1,
}
_OF_EACH_PAIR: Shapes = {
    "covariance": (2, k.BANDS),  # fast and slow
    "whitener": (2, k.BANDS),
    "fetal_covariance": (),
}
_SHARED: Shapes = {
    "detuning": (1, 2),  # of 50 and of 60 Hz, relative
    "hops": (1, 1),  # up to CONTEXT_HOPS
    "peaks": (1, 2),
    "maternal_memory": (2 ** (k.MATERNAL_LAYERS + 1) - 1, k.MATERNAL_WIDTH),
    "maternal_odds": (1, k.ODDS_LINE),
    "maternal_match": (1, k.MATCH_LINE),
    "beat_likeness": (1, 1),  # of her last beat to the template, in the best channel
    "template_total": (1, k.TEMPLATE + 1),
    "remaining": (1, k.SIGNAL_LINE),  # of her template, at each waiting sample
    "rivalry": (1, 2),  # the share of hops with a rival, and the odds between her beats
    "fetal_total": (1, 1),
    "usual": (3, k.PHASES),
    "fetal_memory": (2 ** (k.FETAL_LAYERS + 1) - 1, k.FETAL_WIDTH),
    "traces": (k.TRACES, k.TRACE_LINE),
    "forward": (k.LONGEST, k.INTERVALS),
    "places": (3, k.LONGEST),  # of a beat in each frame: δ, and its interval's mean and variance
    "merit": (1, 2),
    "maternal_gate": (1, 2 * k.MATERNAL_GATE_WIDTH),
    "fetal_gate": (1, 2 * k.FETAL_GATE_WIDTH),
    "maternal_trust": (1, 1),
    "looks_fetal": (1, 1),  # 1 if what is cancelled does
    "fetal_trust": (1, 1),
    "unbroken": (1, 1),  # the probability of no missed beat since the last one reported
    "last_real": (1, 1),  # and that that one was real
    "clarity": (1, 1),
    "noise": (1, 1),
    "fetal_beats": (1, k.KEPT_BEATS),  # those that were reported
    "fetal_rhythm": (1, 2),  # their median interval, and the rate or 0
    # Training reads the state from here on.
    "maternal_beats": (1, k.KEPT_BEATS),  # those that were cancelled
    "maternal_rhythm": (1, 2),
    "candidates": (1, k.KEPT_BEATS),
    # The last one's interval, its distance from her nearest beat, and its deviations
    "candidate": (1, 2 + k.DEVIATIONS),
    "maternal_inputs": (k.FRAMES, k.MATERNAL_INPUTS),  # what each network was last given
    "fetal_inputs": (k.FRAMES, k.FETAL_INPUTS),
    "maternal_gate_inputs": (1, k.MATERNAL_GATE_INPUTS),
    "fetal_gate_inputs": (1, k.FETAL_GATE_INPUTS),
}


def layout(channels: int) -> Shapes:
    """The shape of each part, in the order of the flat state."""
    inner = {name: (channels, length) for name, length in _OF_EACH_CHANNEL.items()}
    pairs = {name: (*shape, channels, channels) for name, shape in _OF_EACH_PAIR.items()}
    return _around(inner | pairs | _SHARED, channels)


def packed_layout(channels: int) -> Shapes:
    inner: Shapes = {
        "channels": (sum(_OF_EACH_CHANNEL.values()), channels),
        "pairs": (sum(map(math.prod, _OF_EACH_PAIR.values())), channels, channels),
        "shared": (1, sum(map(math.prod, _SHARED.values()))),
    }
    return _around(inner, channels)


def _around(inner: Shapes, channels: int) -> Shapes:
    return {
        "window": (channels, k.WINDOW),  # the raw rows of the next hop, in bins
        "filled": (1, 1),  # rows
        "phase": (1, 1),  # the part of a bin by which that hop starts late
        "skipped": (1, 1),  # rows with a missing sample
        **inner,
        "used": (channels, 1),
        "age": (1, 1),  # in hops with a signal, up to LEARNING_HOPS
        "reason": (1, 1),  # an index of REASONS, less 1, so that a fresh cell is still learning
        "events": (1, 3),  # for the next row: both delays, and the rate of the fetal interval
        # The runtime reads the last two from the end of the state.
        "shown": (1, 3),  # fetal rate, maternal rate, quality
        "ecg": (1, k.HOP),  # the newest hop of the fetal lead
    }


class State(dict[str, Tensor]):
    """The parts of either layout. A step replaces them."""

    def delay(self, name: str, hop: Tensor) -> Tensor:
        """Push a hop into a delay line, and return the line."""
        self[name] = torch.cat([self[name][:, k.HOP :], hop], 1)
        return self[name]

    def update_if(self, condition: Tensor, **parts: Tensor) -> None:
        """ONNX computes these parts only if the condition holds, which must have no axes."""
        self.update({name: torch.where(condition, new, self[name]) for name, new in parts.items()})


def unpacked(state: State) -> State:
    s, channels = State(state), state["used"].shape[0]
    groups = (
        ("channels", 0, {name: (n, (channels, n)) for name, n in _OF_EACH_CHANNEL.items()}),
        (
            "pairs",
            0,
            {n: (math.prod(a), (*a, channels, channels)) for n, a in _OF_EACH_PAIR.items()},
        ),
        ("shared", 1, {name: (math.prod(shape), shape) for name, shape in _SHARED.items()}),
    )
    for group, axis, members in groups:
        parts = s.pop(group).split([length for length, _ in members.values()], axis)
        for (name, (_, shape)), part in zip(members.items(), parts, strict=True):
            s[name] = part.reshape(shape)
    return s


def packed(s: State) -> State:
    channels = s["used"].shape[0]
    groups = {
        "channels": torch.cat([s[name].reshape(n, -1) for name, n in _OF_EACH_CHANNEL.items()]),
        "pairs": torch.cat([s[name].reshape(-1, channels, channels) for name in _OF_EACH_PAIR]),
        "shared": torch.cat([s[name].reshape(1, -1) for name in _SHARED], 1),
    }
    return State({name: (s | groups)[name] for name in packed_layout(channels)})
