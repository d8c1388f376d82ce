"""The room cell's sizes, and its tuning constants. Times are in frames of 64 ms."""

from dataclasses import dataclass

FRAME_SECONDS = 0.256  # long enough to hold most of a room's response; half of it costs 2 dB
SHORTEST_LATENCY = 0.008  # in seconds. With less, the filters cannot look far enough ahead
OVERLAP = 4  # hops in a frame
MASKED_HOPS = 2  # the shortest lag at which frames overlap, and so are masked. See short_delay.py
RADIX = 64  # a frame is a whole number of these samples, so that its DFT has two stages
BINS = 2048  # at any sample rate they are 1 / FRAME_SECONDS apart, so they reach 8 kHz
BANDS = 32  # on the mel scale
BLOCK = 8  # bins whose phases are averaged before a search for delays
LOW_BINS, LOW_BLOCKS = slice(16, 272), 64  # 60 Hz to 1 kHz, where microphones have most in common
SEAT_BLOCKS = 64  # of 125 Hz, within which a delay of 1 ms turns the phase by an eighth
SEAT_RANGES = 2  # signatures are compared up to 8 kHz, and up to 2 kHz

MIN_RATE, MAX_RATE, TRAINING_RATE = 8000, 96000, 16000
MAX_MICROPHONES = 8
# A step of steering costs (C + 3) M². Past this total, from 6 x 2, the outputs take turns.
MAX_STEERING = 1280

MAX_SAMPLE = 1e12  # samples are clipped here, so that their powers stay finite
MISSING = 1e13  # marks a sample that was not finite, in a state that must be
TINY = 1e-30  # the least absolute power
DIGIT = 2**20  # skipped rows are counted in two digits, which float32 holds exactly

CHECK_EVERY = 8  # frames between checks of the inverse, and of one pair of outputs for a band swap
CYCLE = CHECK_EVERY * 840  # 840 is a multiple of the number of ordered pairs, for 2 to 8 talkers
MAX_AGE = 1e4  # the count of learned frames stops here


@dataclass(frozen=True)
class Constants:
    # Microphones
    flat_range: float = 3e-3  # a microphone 50 dB below the loudest is taken as dead
    duplicate_distance: float = 1e-6  # real neighbours differ by far more than -60 dB
    wiring_step: float = 0.03  # faults of wiring are judged on the last two seconds of sound
    copy_residual: float = 1e-5  # a copy at another gain differs by its rounding, 50 dB down
    bare_level: float = 0.01  # an input with no microphone is 20 dB or more below the loudest
    min_coherence: float = 0.05  # independent noise shows 0.02, and microphones 0.2 or more
    polarity_blocks: int = 12  # up to 250 Hz, which is a quarter turn over 34 cm
    opposition: float = 0.5  # the mean cosine there is under minus this in an inverted microphone

    # Pauses
    spectrum_step: float = 0.25  # band powers are compared with those of the last syllable
    max_deviation: float = 2.0  # in nepers, so that a transient fades as fast as a word
    activity_step: float = 0.2  # learning goes on for about a second after the last sound
    min_activity: float = 0.08  # steady noise fluctuates by up to 0.03, and music by 0.25 or more

    # Level
    level_memory: float = 64.0  # longer than a phrase, so that a level is not one talker's
    level_fall: float = 0.1  # the extra step in a faint frame, to follow a gain turned down
    faint: float = 3e-3  # 25 dB under the level, which speech seldom is
    max_frame_level: float = 30.0  # a frame counts as at most this many levels
    max_bin_level: float = 1e4  # the same for one bin
    transient_level: float = 300.0  # in levels: speech seldom reaches it, so the frame is skipped
    max_transients: float = 8.0  # frames within level_memory; a slammed door fills fewer
    empty_bin: float = 1e-8  # of the mean level: below it lies only leakage, as above a low-pass
    dither: float = 1e-6  # keeps the running means away from subnormal numbers, which are slow

    # Features
    power_floor: float = 1e-4  # in a logarithm; the source model needs 40 dB under the level
    echo_step: float = 0.25  # about the decay of a room's reverberation
    coherence_step: float = 0.15  # quick enough to show a talker's move within half a second
    agreement_step: float = 0.05  # spans several syllables
    slow_step: float = 0.03  # spans a phrase
    narrow_bins: float = 2.0  # the width of a steady harmonic
    wide_bins: float = 8.0  # the width of a gliding harmonic
    wide_bands: float = 3.0  # about a formant
    max_delay: float = 2e-3  # in seconds: microphones 68 cm apart
    delays: int = 129  # candidates, so that neighbours are a quarter turn apart at 8 kHz
    delay_sharpness: float = 100.0  # of the softmax over them: near enough to take one peak
    phase_floor: float = 2e-6  # in 1 - cos(phase): at 10 Hz, talkers differ by only 1e-4
    rumble_hertz: float = 50.0  # the network is told which bins lie below any voice
    short_start: float = 10.0  # the network is told how young the stream is, on this scale
    long_start: float = 60.0  # and on this one

    # The weighted covariances
    max_log_weight: float = 6.0  # the network may move a weight by 26 dB either way
    max_decay: float = 0.3  # a frame; any faster leaves fewer frames than unknowns
    decay_bias: float = -2.8  # an untrained network remembers about 60 frames
    start_decay_bias: float = 3.0  # and far fewer at first, when its weights are still wrong
    loading: float = 2e-5  # of the mean diagonal: well above float32's rounding in wᴴ U w
    start_loading: float = 0.1  # halved every frame, until the covariances have full rank
    max_inverse_error: float = 0.25  # in |W A - I|²; Newton's step cannot repair more

    # Band swaps
    dominance_memory: float = 64.0  # a few phrases
    dominance_floor: float = 4e-3  # a band whose dominance varies less than this says nothing
    envelope_weight: float = 0.6  # beside delays: a swapped filter biases its own envelopes
    swap_evidence: float = 0.06  # true swaps show 0.1 to 0.4, and noise in one band up to 0.05
    swaps_from: float = 16.0  # before a second of sound, the filters have no directions yet

    # Seats. A filter's activity is the share of the bins that it dominates: 0.05 to 0.3 in speech
    audible: float = 0.1  # a bin this far under its level counts half
    recent_step: float = 0.4  # a turn is seated within its first frames
    faint_activity: float = 0.005  # a floor under activities: reverberation alone has more
    rise_floor: float = 2e-3  # in levels: a bin's rise in power counts less below this
    rise_step: float = 0.15  # rises are compared over a few syllables, and over a phrase
    nearest_fit: float = 1e-3  # a floor under 1 - fit, which a talker's own frames stay above
    nearest_delay: float = 0.015  # and under a gap in delay, in milliseconds
    seat_sharpness: float = 30.0  # of the softmax over delays: it interpolates within one peak
    clear_peak: float = 0.5  # of GCC-PHAT: arrays show 0.7 or more, and close microphones 0.1
    vacant: float = 0.3  # in summed activity: a seat with less than a syllable is hardly held
    distance_memory: float = 2.0  # in summed activity: about a second of speech
    served_memory: float = 10.0  # likewise, for the seats that a filter has served
    microphone_memory: float = 3.0  # for a seat's levels at the microphones
    seat_memory: float = 20.0  # and for its signature
    misfit_forgetting: float = 6.0  # that memory halves at a fit of 0.83, so a move is followed
    sharing_caution: float = 0.4  # off a filter's score for a seat that holds another
    faint_caution: float = 5.0  # a silent filter loses this many times that besides
    faint_share: float = 0.1  # which falls by e with this share of the frame's energy
    close_microphone: float = 4.0  # a talker is given at a microphone that is 6 dB louder
    microphone_loyalty: float = 0.6  # and leaves it 2 dB lower, so the choice is steady

    # Outputs
    mask_bias: float = 3.0  # an untrained mask passes the filter's output as it is
    max_gain: float = 4.0  # over the microphones' power; talkers can cancel, but seldom more
    top_bins: int = 768  # 5 to 8 kHz: their gain is also given to all that lies above

    # Status
    forgetting_step: float = 0.15  # smooths the network's forgetting over half a second
    changed_decay: float = 0.05  # a mean decay above this means that the filter is being replaced
    settled_after: float = 48.0  # three seconds of sound give most of the separation
