"""The EEG cell. It removes muscle, blinks, saccades and heartbeats, each only while it is on.

every hop    channels.survey -> Detector     when each kind was on, half a second ago
             spatial                         where it is on the scalp
             Verifier                        whether it is really there
every row    stream -> hum -> gates          how much to subtract, now
"""

from dataclasses import dataclass, field

from torch import Tensor, nn

from suresep_train.cells.eeg import gates, spatial, verifier
from suresep_train.cells.eeg.channels import survey
from suresep_train.cells.eeg.constants import LAG_HOPS, Constants
from suresep_train.cells.eeg.detector import Detector
from suresep_train.cells.eeg.state import State, when


@dataclass(frozen=True)
class EegConfig:
    constants: Constants = field(default_factory=Constants)


class EegCell(nn.Module):
    def __init__(self, config: EegConfig) -> None:
        super().__init__()
        self.config, self.k = config, config.constants
        self.detector, self.verifier = Detector(), verifier.Verifier()

    def observe(self, state: State, info: Tensor) -> tuple[State, Tensor, Tensor]:
        """Take in a finished hop. Also returns the detector's views and context.

        `info` is (..., channels, 5), from `suresep._eeg.montage.channel_info`.
        """
        state = state | survey(state, 1 - info[..., 0], self.k)
        return state, *self.detector.inputs(state, info[..., 1:], self.k)

    def learn(
        self, state: State, views: Tensor, context: Tensor, chances: Tensor, frozen: Tensor
    ) -> State:
        """Learn from the judged hop, given the chance that each kind was on in it.

        While frozen, the maps and filters change only to do without a channel, or to take it back.
        The result also has `calm`, the hop's weight as quiet EEG.
        """
        k, learning, hop = self.k, (frozen == 0).float(), spatial.judged_hop(state)
        valid = (state["filled"] >= LAG_HOPS) * hop.n_good.clamp_max(1.0)
        taught = valid * learning
        kept = 1 - taught * spatial.has_settled(state, hop, k)
        state = state | {"quiet_count": state["quiet_count"] * kept}
        votes = 2 * chances * (state["quiet_count"] >= k.warm_hops) - 1
        quiet = (-votes.amax(-1, keepdim=True)).clamp_min(k.quiet_floor)
        weights, calm = votes.relu() * taught, valid * quiet.clamp_min(k.busy_share)
        state |= {"level": spatial.follow_levels(state, hop, calm, k), "calm": calm}
        state |= spatial.add_quiet(state, hop, quiet * taught, taught, k)

        eventful = weights.amax(-1, keepdim=True) > 0
        noted = verifier.note_events(state, weights, views, context, chances, k)
        added = spatial.add_events(state, hop, weights, k)
        state = when(eventful, noted | added, state) | verifier.count_hop(state, weights, k)

        clock = state["clock"] + learning
        young = state["quiet_count"] * learning < k.warm_hops * learning
        due = state["changed"] | young | (clock >= k.invert_every)
        state |= {"clock": clock * ~due, "precision": spatial.precision(state, due, k)}
        return when(due | eventful, self._refitted(state), state)

    def _refitted(self, state: State) -> State:
        fitted, ratios = spatial.refit(state, self.k)
        fitted["facts"] = verifier.facts(state, ratios)
        fitted["trust"] = self.verifier.trust(state | fitted, self.k)
        on_trial = verifier.awaits_second(state | fitted, self.k)
        return fitted | gates.in_use(fitted, on_trial, ratios, self.k)
