"""The default cell's sizes and tuning constants. docs/algorithm.md has the equations.

Changing a size changes the state, and needs a new version of the cell. The constants are stored by
name in checkpoints, and reach C in this order. A span or a memory counts window rows.
"""

from dataclasses import dataclass

BLOCK = 32  # updates fall on multiples of this many rows
WINDOW = 256  # rows that an update learns from, and the longest hop between two updates
ROWS = WINDOW + 2  # two more rows tell whether the first one moved, and what came before it
MAX_STRIDE = 256  # samples for each row of the window
TERMS = 4  # of the polynomial in time that stands for a window's baseline
UNITS = 5  # hidden units of the score function
BASIS = UNITS + 3  # with a constant, the signal, and the signal over its local variance
HIDDEN = 16  # recurrent units for each source
PAIR_HIDDEN = 10  # units for each pair
LONG_ITERATION, SHORT_ITERATION = 7, 3  # Newton-Schulz steps from far off, and from near white

# The limits of float32.
MAX_SAMPLE = 1e20  # samples are clamped to this size
MISSING = 1e30  # stands for a non-finite sample, so that the state stays finite
OVERFLOW_SIZE = 1e37  # a state this large has failed
TINY = 1e-30  # keeps a size from zero
SMALL = 1e-20  # keeps a power from zero, and its square from underflow
EPSILON = 1e-6  # the same for quantities of about 1
MAX_RANGE = 1e15  # the largest ratio between two channels' sizes


@dataclass(frozen=True)
class Constants:
    """N is the pairs' memory. A network factor of the same name multiplies its constant."""

    # Usable rows and channels: channels.py
    min_rows: float = 24.0  # a window with fewer usable rows is skipped
    rows_per_source: float = 1.5  # a window also needs this many rows for each source
    enough_rows: float = 160.0  # a window with this many rows serves any number of sources
    gap_share: float = 0.3  # a channel that misses more of its rows is bad
    gap_hysteresis: float = 0.2  # a bad channel must miss this much less to return
    min_moves: float = 3.0  # a channel that moves less often in a window is flat
    virtual_noise: float = 1e-4  # δ, in each channel: it gives rank-deficient input a solution

    # Range and outliers: front.py
    glitch_ratio: float = 5.0  # a row this many times the recent crest is a glitch
    min_crest: float = 2.4  # the crest that is assumed before any is seen
    usual_span: float = 4096.0  # the longest memory of the usual crest, roughness and levels
    glitch_share: float = 0.15  # with more glitches than this, the signal itself has moved
    min_separation: float = 0.1  # below it, no row is dropped once separation is overdue
    due_rows: float = 32.0  # separation is overdue after this many rows times m², or a window
    loud_level: float = 8.0  # a window this many times louder than usual is skipped
    faint_level: float = 0.05  # a window this much fainter than usual is skipped
    max_hold: float = 4096.0  # an unusual level that lasts this long becomes the usual one
    startup_rows: float = 2048.0  # during these, a signal that falls silent was a transient
    faded_level: float = 0.35  # a channel that falls this far during start-up is a false start
    outlier_power: float = 6.0  # of a row's outputs but the largest, beyond which it is dropped
    outlier_share: float = 0.03  # with more such rows than this, they are a source's
    max_rms: float = 8.0  # a row's outputs are scaled down to at most this root mean square

    # The baseline: baseline.py
    gap_ridge: float = 0.01  # times the squared share of rows that are lost, this steadies the fit
    baseline_rows: float = 8.0  # a baseline counts only if this many rows could not make it
    wander_onset: float = 0.025  # from this power it is removed in part, and from thrice it whole
    slow_leak: float = 0.02  # a slow source has at most this share of its power in another output
    slow_onset: float = 0.6  # from this slow fraction the baseline is taken for a source's
    placing_rows: float = 1024.0  # the stream then starts again, and removes none for this long

    # The centre and the offset: offset.py
    wander_span: float = 1024.0  # the memory of the baseline's usual power, while that rises
    wander_ratio: float = 24.0  # at this many times that power, the offsets have moved
    max_age: float = 65536.0  # the centre's longest memory
    centre_gain: float = 0.5  # the centre's rate is at least this share of the covariance's
    offset_age: float = 512.0  # the offset follows the centre closely until this age

    # A new source: admission.py
    new_source_power: float = 3000.0  # an output this many times louder than usual may hold one

    # The stride: stride.py
    target_roughness: float = 0.95  # the stride brings the window to this. White noise has 1.41
    robust_roughness: float = 0.5  # the target in robust mode, whose cumulants need many rows
    roughness_share: float = 0.5  # a young stream averages it over this share of its age
    stride_rows: float = 1024.0  # until this age the stride is settling, and no evidence is kept
    slow_rows: float = 2048.0  # with slow sources it settles this much later, as noise hides them

    # Second-order statistics: covariance.py
    excited_power: float = 0.008  # an output with less own power than m times this is partly silent
    max_excited_power: float = 0.2  # this caps that threshold for many outputs
    min_loudest: float = 0.004  # the threshold scales with the loudest power, from this up to 1
    correlation_floor: float = 0.05  # no power counts as less, so silent outputs do not correlate
    min_correlation: float = 0.002  # added to the usual correlation, which silence takes to 0
    correlation_span: float = 2048.0  # the usual correlation's longest memory
    correlation_share: float = 0.25  # its memory is at most this share of the pairs'
    fit_ratio: float = 2.0  # a window within this many times the usual correlation fits
    alarm_ratio: float = 5.0  # beyond this many times the usual correlation, forgetting is forced
    alarm_power: float = 6.0  # the process noise grows as this power of the excess
    alarm_limit: float = 7.4  # the excess counts up to here
    covariance_gain: float = 2.0  # the covariance's memory is this many times shorter than N
    loading: float = 2e-6  # m times this on C's diagonal keeps it definite under rounding

    # Cumulants: cumulants.py
    cumulant_share: float = 0.67  # the cumulants' memory is this share of the pairs'
    cumulant_rows: float = 16.0  # each source adds this many rows to that memory
    kurtosis_softness: float = 0.3  # a kurtosis nearer 0 has no clear sign
    rotation_softness: float = 0.1  # a weaker contrast gives a shorter rotation

    # Signals that do not fit the model: robust.py
    robust_memory: float = 65536.0  # the pairs' memory in robust mode, and the most for dependence
    short_memory: float = 160.0  # with less memory, dependence of either sign is misfit
    misfit_onset: float = 0.05  # misfit begins at this dependence
    misfit_scatter: float = 0.2  # the onset rises by this over m (m - 1), as few pairs vary more
    misfit_hysteresis: float = 0.052  # the onset is this much lower in robust mode
    misfit_width: float = 0.02  # misfit is full this far above its onset
    misfit_span: float = 1536.0  # misfit's shortest memory, longer than separation takes
    misfit_rows: float = 32.0  # that memory grows by this many rows times m²
    misfit_age: float = 8192.0  # it also grows with the stream's age, up to this
    robust_onset: float = 0.3  # robust mode begins at this misfit fraction
    robust_width: float = 0.1  # robust mode is full this far above its onset
    robust_sources: float = 8.0  # with more sources the cumulants take less of the robust step
    shift_span: float = 4096.0  # the memory of the recent correlations
    shift_spans: float = 4.0  # the older correlations' memory is this many times longer
    min_shift: float = 1e-4  # this floor keeps the usual shift from zero
    shift_limit: float = 5.0  # at this many times the usual shift, a robust stream starts again

    # The score function: score.py
    score_gain: float = 4.0  # the score's memory is this many times shorter than N
    score_memory: float = 32768.0  # N counts for the score up to this
    max_tap: float = 0.995  # the prediction error keeps some of the signal below this tap
    prediction_odds: float = 0.25  # against predicting a white source. The network can outweigh it
    variance_floor: float = 1e-3  # this is added to a block's variance, for silent blocks
    ridge: float = 1e-3  # each basis function's ridge, relative to its power
    early_ridge: float = 0.01  # the ridge is this much larger while the score's memory is short
    min_ridge: float = 2e-5  # this outweighs rounding when two basis functions are equal
    min_basis_power: float = 0.01  # no ridge is relative to less power than this
    tangent_weight: float = 3.0  # the weight of φ' in the curvature, against 1 for the secant φ/r
    fisher_weight: float = 0.3  # the weight of φ² in the curvature
    secant_floor: float = 1e-3  # this is added to r², so that the secant stays finite

    # The network's inputs: controller.py
    fast_trend: float = 0.4  # the rate of the fast running mean of each t statistic
    slow_trend: float = 0.08  # the rate of the slow one
    max_trained: float = 64.0  # the network is told of at most this many sources, as in training
    many_sources: float = 16.0  # with more it forgets less: a short memory would never separate

    # The step: step.py
    process_noise: float = 4e-9  # the variance that each entry of the unmixing gains in a row
    max_memory: float = 2.0**20  # well inside the whole numbers of float32
    step_gain: float = 1.5  # the step is this many times the Kalman gain's
    damping: float = 0.1  # this keeps each pair's system away from singular
    decorrelation: float = 0.02  # the weight of asking for uncorrelated outputs
    momentum_odds: float = 30.0  # the odds against adding a step to the velocity
    velocity_decay: float = 0.1  # the velocity decays this much more in each memory's length
    gaussian_softness: float = 0.02  # a pair with less contrast is left to the cumulants
    saddle_gain: float = 5.0  # how soon a dependent pair at a saddle is left to the cumulants
    rotation_gain: float = 0.4  # this share of the cumulants' rotation is taken
    robust_rotation_gain: float = 0.15  # this share of it is taken in robust mode
    leak_onset: float = 0.9  # the squared correlation with a louder output that marks a leak
    leak_power: float = 0.1  # an output can leak from this power on, and fully from twice it
    min_contrast: float = 1e-3  # keeps a Gaussian pair's variance finite
    separated_interference: float = 0.01  # at which an output counts as half separated

    # Whitening: whitening.py
    norm_margin: float = 1.01  # the safety factor on the bound of the covariance's norm
    min_root: float = 0.04  # the smallest relative root of an eigenvalue that is whitened at once
    near_white: float = 0.25  # the squared distance from I below which few iterations do
    whitening_tolerance: float = 0.025  # the last factor's largest squared distance from I
    noise_range: float = 1.2  # the log of how far a channel's noise may lie from the typical

    # What is published: readout.py
    smoothing: float = 0.03  # the share of the memory over which the unmixing is averaged
    smoothing_rows: float = 0.25  # that span is at least this times m², or its noise adds up
    faint_share: float = 0.01  # a source with less of the power has its column averaged longer
    column_memory: float = 768.0  # columns are averaged longer only when N is above this
    min_response: float = 0.05  # an old column counts only if its output responds this much
    settled_memory: float = 250.0  # a stream is settled once its memory is this long
    settled_rows: float = 32.0  # each source adds this many rows to that memory
    chance_contrast: float = 20.0  # noise shows a contrast of about this over the root of N
    converged_separation: float = 0.5  # a converged stream has at least this separation
    separation_hysteresis: float = 0.1  # it stays converged with this much less
    confident_separation: float = 0.9  # above it, a mismatch with the snapshot is believed
    output_limit: float = 2.5  # no output exceeds this many times the peak plus the present row

    # Steady windows: steady.py
    deferred_share: float = 0.25  # a step may wait for this share of the memory
    max_deferred: float = 1280.0  # and for no more rows than this
    steady_ratio: float = 2.0  # the outputs' powers and mean t² lie within this factor of 1

    # The snapshot: snapshot.py
    lost_share: float = 0.5  # a stream with less of its snapshot's memory has lost track
    collapsed_share: float = 0.0625  # one that keeps less than this of it has met a disturbance
    min_level: float = 0.1  # a window with less power neither makes a snapshot nor tests one
    fit_scatter: float = 8.0  # `fit_ratio` rises by this over m (m - 1), as few pairs vary more
    better_separation: float = 0.05  # a stream this much better separated drops its snapshot
    snapshot_life: float = 8192.0  # settled rows after which a change is taken as lasting
    silent_life: float = 0.125  # that life is this share of its age, if it had a silent output
    few_sources: float = 4.0  # with more, a snapshot needs less separation to be believed
    min_match: float = 0.6  # an output needs this match to take an old source's number
    unchanged_match: float = 0.9  # with a lower mean match, the mixing has changed
