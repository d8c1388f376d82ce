"""The fetal cell's sizes and constants. Lengths are in samples at RATE, unless they say."""

from dataclasses import dataclass

VERSION = 3  # of the arithmetic and the layouts
RATE = 250  # Hz. A fetal QRS has almost nothing above 100 Hz
HOP = 32  # between updates. It is shorter than any interval, so a hop holds one beat at most
FRAME = 4  # the step of the networks and of the tracker
FRAMES = HOP // FRAME
LOWEST_RATE, HIGHEST_RATE = 247.5, 32_000  # Hz of the input. A nominal 250 may be measured as less
MAX_CHANNELS = 32
COLUMNS = ("fetal_delay", "maternal_delay", "fetal_rate", "maternal_rate", "quality")
OUTPUTS = len(COLUMNS)
# An index of REASONS, and the age of the fetal lead's newest hop
STATUS_WORDS = ("reason", "ecg_age_us")
TINY = 1e-36  # under any power that matters, and a normal float32

# Conditioning
MISSING = 1e17  # stands for a missing sample in the state. Anything as large counts as one
MAX_BINNED_HZ = 1050  # a faster input is first averaged in bins, so that the state has one size
WINDOW = 180  # the bins that a hop is made from, at that rate
SPIKE_SECONDS = 0.003  # a narrower pulse is a pacemaker's or a tick, and no heart's
SPIKE_RATIO = 1.5  # of its height to the changes round it. A QRS has under 0.6
REACH = 4  # the half-width of the resampling kernel
CUTOFF = 0.76  # of that kernel, as a share of RATE / 2
MIN_PRESENT = 0.55  # of its weight, or the sample is missing. Exactly a half is too common a tie
HIGHPASS_HZ = 8  # takes out drift, and most of her P and T waves
HUM_LINES = 4  # 50 and 60 Hz, and twice each
HUM_GAIN = 0.4  # a hop, which makes a notch about 1 Hz wide
HUM_PULL = 0.25  # of the phase error, into the frequency. It locks in about a second
HUM_FLOOR = 0.05  # hum under this share of a channel's power hardly moves the frequency
MAX_DETUNING = 0.04  # a wrong clock moves the hum by up to 3 %
HUM_OUTLIER = 2.0  # a hop with more than this times the usual power counts for less
LEVEL_HOPS = 16  # the memory of each channel's usual power

# Three bands, each with its own spatial covariance: motion and muscle come from different places
BANDS = 3
BAND_EDGES_HZ = (17, 42, 80)  # most of her QRS is in the first, and of the fetal in the second
HALF = 10  # the half-width of the band filters and of the matched filters
TAPS = 2 * HALF + 1
FAST_HOPS = 3  # the fast covariance remembers this many, and one more for each channel
SLOW_HOPS = 48
FAST_OUTLIER, SLOW_OUTLIER = 30.0, 3.0  # whitened powers above which a sample counts for less
QUIET, MAX_SHRINKAGE = 0.2, 0.7  # under that whitened power, the slow covariance shrinks at once
LOADING = 1e-5  # small, since the fetus may lie in the differences of nearly equal channels
POWER_FLOOR = 1e-6  # of a channel's usual power, for a signal without noise
# Scaled Newton-Schulz steps, enough for a correlation matrix of 64 rows with that loading
ROOT_SCALES = (1.6,) * 8 + (1.35, 1.1, 1.0, 1.0)
MAX_MISSING = 2  # a channel with more missing samples than the best has sits out the hop

# The mother
MATERNAL_LAG = 24  # of her network's output behind the signal
SINCE, UNTIL = 56, 8  # her beat is the highest probability in this span
SEARCH = 4  # how far her template may move that beat
SHIFT_COST = 0.01  # a sample of that move, so that an empty template makes none
BEFORE, TEMPLATE = 48, 160  # the template starts before her P wave, and ends after her T wave
QRS = 22  # the half-width that is fitted to each beat
TEMPLATE_BEATS = 80  # the template's memory, while her beats match it
MAX_FORGETTING = 0.2  # a beat of height h in her matched filter takes (h - 1)² of that, up to this
TEMPLATE_OUTLIER = 4.0  # the whitened power above which a hop counts for less in it
GAIN_PRIOR, SHIFT_PRIOR = 0.12, 0.4  # her QRS's change from beat to beat: relative, and in samples
FITTED_CHANNELS = 8  # with more, those shrink fast, or the fit takes a fetal beat under hers
LIKENESS_BEATS = 8  # the memory of each channel's correlation with her template
# A channel is no ECG if its likeness is under this share of the best one's, and its squared
# correlation with every other channel is under the second number, so that it cancels no noise.
MIN_LIKENESS_SHARE, MIN_SHARED = 0.25, 0.1
# An artefact has spoiled a channel's template if its likeness is under the first number, and its
# power is over the second times the new QRS's. It then shrinks by the third.
SPOILED_LIKENESS, SPOILED_POWER, SPOILED_SHRINKAGE = 0.5, 1.5, 0.4
# A wave between her beats is a rival if it has this share of her QRS's power.
RIVAL_POWER = 0.1
RIVAL_HOPS = 20  # the memory of how often there is one, and of the odds that her network gave it
PEAK_DECAY = 0.1  # a hop, of the largest recent log energy
RESIDUAL_LAG = MATERNAL_LAG + UNTIL + SEARCH + BEFORE
PHASES = TEMPLATE // FRAME + 1  # of her beat, in frames. The last is between beats

# The fetus
LEAD_SEED = 1e-3  # starts the power iteration, and revives the weight of a channel
CLEAR_LEAN = 0.3  # of its QRS downward, as a share of its range, at which the lead is turned over
EVIDENCE_LAG = 12  # of the fetal network's output behind its input
FETAL_LAG = RESIDUAL_LAG + HALF + EVIDENCE_LAG
USUAL_BEATS = 16  # the memory of what is left of her at each phase
FETAL_HOPS = 40  # the memory of the fetal template, which changes as the fetus moves
FETAL_OUTLIER = 1.2  # the whitened power above which a beat counts for less in it
PEAKED_SHARE = 0.3  # of each beat in that template, which is aligned on its own matched filter
PRIOR_LOGIT = -3.5  # of a sample being at a beat
# The network hedges against there being no fetus at all, which is for the gate to say. Unless its
# log odds are made bolder by this slope and shift, the filters never start to learn a faint one.
EVIDENCE_SLOPE, EVIDENCE_SHIFT = 1.5, 1.1
# Once they have, the shift would only make up beats between those of a slow heart. So it falls by
# the first number for each deviation of the QRS's size from the second to the third.
SHIFT_FALL, FAINT_SIZE, CLEAR_SIZE = 0.7, 2.5, 4.5
MAX_EVIDENCE = 8.0  # in log odds, so that one artefact cannot outweigh a train of beats
MIN_EVIDENCE = 0.03  # as odds, so that a dropped beat does not end a train

# The tracker, in frames
SHORTEST, LONGEST = 13, 78  # intervals: 288 to 48 beats a minute
INTERVALS = LONGEST - SHORTEST + 1
SMOOTHED = 37  # the newest frames, over which the backward pass runs
RIVALS = 4  # a candidate is the likeliest place within this distance
CHOICES = FRAMES + 2  # the places tried in a hop. They overlap, since each hop revises them
POSTERIOR = CHOICES + 2 * RIVALS  # the oldest of SMOOTHED, for which a posterior is needed
SETTLED = RIVALS + 2  # where those FRAMES start in it that the templates learn from
# A second beat within this span of samples after a candidate shows a rate beyond the range.
ECHO_START, ECHO_END = 25, 53
ECHO_SHARE, MIN_ECHO = 0.6, 3.5  # it must have this share of its height, and this many deviations
MAX_FETAL_SHARPNESS = 1.6  # of the slope. A fetal QRS has about 1, and a tick over 2
SUSPECT_TRUST = 0.1  # of a candidate with such an echo, or so sharp. A few in a row end all beats
MIN_POSTERIOR = 0.2  # of a candidate
# Evidence made bold favours a train with more beats. So each beat gains the first number in log
# odds, less the second for each factor e by which its interval is under the third, 156 a minute.
USUAL_BONUS, FAST_COST, FAST_INTERVAL = 0.4, 3.0, 24
# Within a frame, each deviation of the matched filter adds to the log odds of a sample: the first
# number times the size of the fetal QRS, up to the second.
PEAK_SLOPE, MAX_PEAK_SIZE = 2.0, 3.0
STEADY_CHANGE = 0.009  # of a steady heart's interval from beat to beat, as a share of it
FRAME_VARIANCE = 12.0  # what whole frames add to the variance of that change, in samples squared
STEADY_SHARE = 0.9  # of all beats
RESTART = 1e-5  # the chance that a new train starts in a frame
MIN_FORWARD = 1e-25  # keeps the forward table clear of denormal numbers
QUICK_MERIT_HOPS, SLOW_MERIT_HOPS = 10, 40  # memories of the log likelihood gained in a hop

# Decisions
NOW = 4096.0  # beats are kept as times on a clock that always shows this, and 0 is long ago
MATERNAL_DECIDED = NOW - MATERNAL_LAG - UNTIL  # every beat before this has been decided
FETAL_DECIDED = NOW - FETAL_LAG - (SMOOTHED - RIVALS - CHOICES) * FRAME
KEPT_BEATS = 6  # a rate is the median of their five intervals
MIN_AGREEING, AGREEMENT = 3, 0.25  # so many intervals must be within this share of the median
OVERDUE = 2.1  # times the median. With no beat for so long, the rate is unknown again
IN_STEP = 0.04  # a fetal rate within this share of hers may be hers, and is not shown
REFRACTORY = 45  # no heart beats again so soon
MAX_INTERVAL = 500  # 30 beats a minute
EARLIEST = NOW - 241  # with the resampler's delay, a beat before this would be over a second old
DEVIATIONS = 3  # the earlier candidates from which the rhythm predicts a beat's time
MAX_DEVIATION = 8.0  # from such a prediction, as far as it is used to correct the time
MIN_ERROR, MAX_ERROR = 0.04, 8.0  # the range of the error that the gate expects of an interval
# A channel shows a heart if its beats are this like their template, and less sharp than a tick.
MIN_LIKENESS, MAX_SHARPNESS = 0.35, 0.9
MATERNAL_TRUST_BEATS = 3  # the memory of how likely the cancelled beats were to be hers
# In bigeminy her network may miss every wide beat. So a rate under the first number is not shown if
# the second share of hops has a rival.
HALVED_RATE, MAX_RIVALRY = 62, 0.03
# A heart over 150 a minute with so sharp a QRS may be a fetal one, with no mother in the leads.
FETAL_INTERVAL, FETAL_SHARPNESS = 100, 0.3
FILTER_LAG = 0.5  # of a QRS's energy, in the high-pass filter
LEARNING_HOPS = 64  # until then, silence is put down to learning
MAX_CELL = 8.0  # bounds the LSTM's memory, since streams outlast the recordings it learned from
MAX_SURPRISE = 12  # an interval further than this from the median needs no surer beats
HALF_QUALITY = 0.75  # the expected error of an interval at which the quality is a half
DOUBLED, SURELY_UNBROKEN = 1.8, 0.95  # so many times the median, it must surely hide no beat
QUALITY_BEATS = 6  # the memory of the quality
NOISE_HOPS = 16  # the memory of how loud the residual is, beside its usual level
REASONS = (None, "still learning", "no signal", "no mother", "noise", "no fetus found")

# The lengths of the delay lines, each with the newest hop
SIGNAL_LINE = RESIDUAL_LAG + HOP
ODDS_LINE = SINCE + UNTIL + HOP
MATCH_LINE = UNTIL + MATERNAL_LAG - HALF + SEARCH + HOP
TRACES = 5  # kept for the gate: evidence, two matched filters, loudness and coverage
TRACE_LINE = SMOOTHED * FRAME + EVIDENCE_LAG
MIDDLE_LINE = TRACE_LINE - SETTLED * FRAME  # it starts with the hop that has settled
RESIDUAL_LINE = MIDDLE_LINE + 2 * HALF

# The networks
MATERNAL_INPUTS, MATERNAL_WIDTH, MATERNAL_LAYERS = 19, 16, 5
FETAL_INPUTS, FETAL_WIDTH, FETAL_LAYERS = 33, 32, 3
LATE_LAYERS = 2  # of a detector, which are also given its context
CONTEXT_HOPS = 24  # the memory of that context: a few beats of the slowest heart
MAX_LOG_ENERGY, MAX_LOG_SIZE = 16.0, 8.0  # inputs stop there, where the simulations end
MERIT_SCALE = 8.0  # a faint fetus gains about a tenth in a hop, and a gate must see that
MATERNAL_GATE_INPUTS, MATERNAL_GATE_WIDTH, MATERNAL_GATE_OUTPUTS = 17, 12, 2
FETAL_GATE_INPUTS, FETAL_GATE_WIDTH, FETAL_GATE_OUTPUTS = 35, 24, 3 + DEVIATIONS


@dataclass(frozen=True)
class Constants:
    """The thresholds that can be changed without training again."""

    min_odds: float = 0.35  # her network's probability of a beat that is cancelled
    min_search_odds: float = 0.25  # the same while she is lost, so that a faint one is found
    max_fast_cost: float = 0.9  # a limit on FAST_COST's term, or a clear tachycardia is halved
    min_real: float = 0.5  # the gate's probability of a fetal beat that is reported
    min_trust: float = 0.55  # and the running mean of that, since a heart gives no lone beats
    trust_beats: float = 3.0  # the memory of that mean
    max_error: float = 2.0  # that the gate expects of an interval with a rate, in samples
    # That error, times the interval's distance from the median and the chance that one of its beats
    # is false or mistimed. So an abrupt change needs surer beats, and noise is not variability.
    max_risk: float = 0.5
    mistiming: float = 0.1  # the chance of a beat timed on the wrong lobe, for each sample of error
    min_unbroken: float = 0.35  # the probability that no beat was missed in that interval
    min_hers: float = 0.6  # the probability that a beat reported as hers is so
    min_right: float = 0.7  # and that her rate is right, if it is shown
    min_maternal_trust: float = 0.4  # the running mean of the first, for any fetal beat
    noisy: float = 1.0  # the log of the residual's excess power at which noise is the reason
    min_maternal_size: float = 10.0  # the same, for her QRS in standard deviations of the noise
