"""The EEG cell's sizes and tuning constants.

Time is counted in hops of about a quarter of a second, and a hop is resampled to 32 ticks.
"""

from dataclasses import dataclass
from typing import NamedTuple

HOPS_A_SECOND = 4
TICKS = 32  # in a hop, so the networks see about 128 Hz at any sample rate
WINDOW = 192  # ticks that are kept: 1.5 s
JUDGED = 96  # the window's tick at which the detector's hop starts. Two more hops follow it
LAG_HOPS = (WINDOW - JUDGED) // TICKS

KINDS = ("muscle", "blinks", "saccades", "heart")  # in the order of their subtraction
RANKS = (6, 2, 2, 1)  # the components of each kind
COMPONENTS = sum(RANKS)
KIND_OF = tuple(kind for kind, rank in enumerate(RANKS) for _ in range(rank))
FIRSTS = tuple(sum(RANKS[:kind]) for kind in range(len(RANKS)))

# The detector: four candidate events, then the first component of each kind but muscle.
CANDIDATES, VIEWS = 4, 7
TRACE = 160  # ticks of a view, from JUDGED before its peak
CORE, COARSE, ROUGH = 32, 4, 8  # ticks round the peak, in a mean, and in a mean step size
SLOW_TICKS, EDGE_TICKS = 8, 3  # means that keep a blink, and the rise of a saccade or an R wave
DESCRIPTORS, SETTING, FACTS = 19, 6, 6  # numbers about a view, the recording, and a kind
HEIGHT_PLACE, CHANCES_PLACE = 3, 1 + DESCRIPTORS  # in a kind's typical hop
RATIO_FACT = 2  # the fact that is a third of the log of a kind's power while on to off
CONTEXT = SETTING + len(KINDS) * (FACTS + 2)
VIEW_INPUTS = CORE + TRACE // COARSE + TRACE // ROUGH + DESCRIPTORS
BLINK_LIKENESS = VIEW_INPUTS - DESCRIPTORS + 8  # in a view: its squared cosine with the blinks' map
VIEW_UNITS, VIEW_OUTPUTS, JOINT_UNITS, LAST_UNITS = 48, 24, 64, 24

# The verifier reads a kind's typical hop: its view's peak and descriptors, the detector's answers,
# the setting, and how long the kind had been on. Given waveforms too, it overfits.
TYPICAL = 1 + DESCRIPTORS + len(KINDS) + SETTING + 1
VERIFIER_UNITS, VERIFIER_OUTPUTS = 40, 20

# Four for each component, and one for all the channels: see `gates`.
ENVELOPES = 4 * COMPONENTS + 1

MAINS, HARMONICS = (50.0, 60.0), 8
LINES = len(MAINS) * HARMONICS
NOTCH_PASSES = 2  # a second pass flattens a notch's bottom, so that the hum may wander

# After the bad channels. A kind's word has a bit for each of the last REMOVAL_HOPS hops in which
# it was removed, and the lowest is for this one. `hum_percent` is of the channels' power.
STATUS_WORDS = (*KINDS, "hum", "swings", "rows_in_hop", "mains", "hum_percent")
REMOVAL_HOPS = 24  # as many bits as a float32 holds

TINY = 1e-32  # under the power of any signal, in any unit
LARGEST = 1e12  # a step between two samples is clipped to this, so that its power is finite
TALLEST = 1e5  # times its level. A component is clipped to this, for the same reason
PIECE = 128  # rows that PyTorch and ONNX take at a time, since a notch costs their square


class Gate(NamedTuple):
    """One kind's. Times are in seconds, and one under 0.005 would overflow `one_pole`."""

    is_fast: float  # 1 if the kind stands out above its two filters, and 0 if below the second
    split: float  # the first filter, which parts a component into slow and fast
    band: float  # the second filter
    attack: float  # the envelope that opens the gate
    release: float  # the envelope that holds it open
    threshold: float  # times the band's quiet power, at which it opens
    faint: float  # the least share of that threshold, for a kind that hardly stands out
    visible: float  # nor does it open under this share of its strongest channel's power
    spared: float  # the fast part stays up to this many times its quiet power, as alpha is there
    min_ratio: float  # of a component's power while on to off, from which it fades in


GATES = (
    Gate(1, 0.005, 0.005, 0.01, 0.03, 6.0, 1.0, 1.0, 0.0, 2.0),
    Gate(0, 0.04, 0.006, 0.01, 0.08, 15.0, 0.25, 0.5, 1.5, 3.0),
    Gate(0, 0.04, 0.02, 0.01, 0.06, 6.0, 1.0, 0.5, 3.0, 3.5),
    Gate(1, 0.08, 0.08, 0.005, 0.02, 5.0, 1.0, 1.0, 0.0, 1.0),
)


@dataclass(frozen=True)
class Constants:
    baseline_seconds: float = 3.0  # of the cell's own high-pass, which leaves a blink its shape
    drift_share: float = 0.2  # of the window's power, in its mean. Above it, that high-pass rises
    drift_gain: float = 3.0  # radians a second that one hop adds, for all of the power
    drift_corner: float = 5.0  # the most radians a second that are added
    slope_gain: float = 0.125  # of the loop that takes out a steady drift. At 0.25 it would ring
    glitch: float = 1000.0  # times a channel's level. A larger step is left out

    recent_hops: float = 8.0  # the memory by which a channel is judged loose
    loose_ratio: float = 50.0  # of its power, and its steps' power, to most other channels'
    loose_hops: float = 40.0  # for which it then stays out, since a bad contact comes and goes
    level_hops: float = 32.0  # the memory of a channel's quiet level
    level_rise: float = 1.0  # the most that one hop counts above that level, in nats
    young_hops: float = 24.0  # of quiet EEG, before which all that was learned of it is dropped
    settling_fall: float = 2.3  # if the channels fall this many nats, as after a loud start
    busy_share: float = 0.1  # how much a hop with an artefact still counts towards a level

    quiet_hops: float = 200.0  # the memory of the quiet covariance
    event_hops: float = 80.0  # that of a kind's, in hops of that kind, so a rare one is kept
    warm_hops: float = 3.0  # of quiet EEG, before anything can stand out from it
    quiet_floor: float = 0.02  # every hop counts this much as quiet, so that learning cannot stall
    quiet_limit: float = 3.0  # Huber's bound on a hop's squared Mahalanobis distance, per channel
    event_limit: float = 15.0  # what an artefact adds to it, so that no knock takes over a map
    stale_margin: float = 2.0  # nats between a variance and its level, from which it is forgotten
    ridge: float = 1e-3  # of each variance. An average reference leaves no inverse without it
    shrinkage: float = 256.0  # the ridge also has C / (C + this * hops), for a young covariance
    variance_floor: float = 0.1  # of a channel's level, for one that the covariance hardly saw
    invert_every: float = 4.0  # hops
    seed: float = 1e-4  # of the signal, added to the power iteration so that it can start
    rank_floor: float = 1e-5  # a component with less of its power left after deflation fades out

    doubt: float = 3.0  # off a logit that is overruled: see `detector.overruled`
    first_lobe: float = 0.9  # of a wave's tallest lobe, for an earlier one to give it its sign
    min_likeness: float = 0.15  # a squared cosine, for a wave to have the trusted blinks' map

    typical_hops: float = 24.0  # the memory of a kind's typical hop
    typical_returns: float = 12.0  # that of the periods between its onsets
    longest_period: float = 60.0  # hops. A longer one says no more
    min_chance: float = 0.7  # the verifier's, from which a kind is trusted
    sided_chance: float = 0.55  # the same for blinks that go one way, which few other things do
    tall_chance: float = 0.3  # and for those that are also tall
    tall_blink: float = 3.5  # times a channel's level, for that
    tall_beat: float = 4.0  # the same. A fainter heart is not worth the alpha it takes
    min_sided: float = 0.5  # the mean sign of their first lobes, to go one way
    rebound: float = 1.3  # a lobe is no first one up to this many times an opposite one before it
    apart_hops: float = 4.0  # from one onset, for the next to be of another movement of the eyes
    min_hops: float = 2.5  # of blinks or saccades
    min_repeat: float = 0.5  # hops that each of two movements must have, unless there are
    ample_hops: float = 12.0  # this many in all
    lone_chance: float = 0.85  # the detector's mean for a first blink, so that a second may go
    lone_share: float = 0.5  # if it reaches this share of the first's power
    max_focus: float = 0.85  # the sum of a map's squared shares. The eyes reach a second channel
    sparse_cap: float = 8.0  # unless there are no more channels than this
    chance_width: float = 0.1  # over which that trust becomes whole

    loudness_hops: float = 20.0  # the memory of an envelope's level, which follows a change of cap
    loudness_step: float = 3.0  # the most that one hop counts away from that level, in nats
    clear_ratio: float = 400.0  # of a kind's power while on to off, for its gates' whole threshold
    shared_power: float = 0.2  # of a kind's envelopes, that each component counts as its own
    fast_seconds: float = 0.05  # the envelope of the fast part
    coherence_seconds: float = 0.04  # the envelopes by which a kind must explain the signal
    usual_distance: float = 2.0  # times its level, of the whitened power needs no explaining
    chance_dimensions: float = 4.0  # a kind must explain as much of the rest as this many channels
    max_explained: float = 0.4  # but no more than this share, in a small cap
    guard_seconds: float = 0.25  # over which a subtraction may add no more power than
    max_added: float = 0.1  # this share of the quiet EEG's, since the two can cancel by chance

    swing_height: float = 12.0  # times the level, in two channels. A K-complex seldom reaches it
    swing_width: float = 4.0  # how much further a swing must go to be turned right down
    swing_seconds: float = 0.4  # the release, which covers a blink's rebound
    swing_floor: float = 9.0  # times a channel's power. What is smaller is mostly left
    lone_height: float = 10.0  # times its level, at which one channel alone is clipped
    lone_ratio: float = 2.0  # it is alone if it is this many times as high as any other
    crown: float = 0.5  # the height on the head above which a named channel cannot start a swing

    notch_width: float = 1.5  # Hz
    lowest_line: float = 35.0  # Hz. A harmonic that folds lower is left, as the brain is there
    folded_harmonics: float = 4.0  # up to this one, an amplifier may let a harmonic fold
    hum_hops: float = 12.0  # the memory of a faint line's power and coherence
    coherence: float = 0.7  # from hop to hop. Noise in a notch has 0.3, and hum nearly 1
    coherence_slack: float = 0.25  # a notched line may fall this far below, as while it is tuned
    leak_margin: float = 4.0  # a line must be this much stronger than another's leak into it
    disturbing_hum: float = 0.2  # of the power. From here the networks see none, asked or not
    clock_gain: float = 0.25  # the share of the frequency's error that one hop corrects
    clock_error: float = 0.03  # the most by which the stated sample rate may be off
