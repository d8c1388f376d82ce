"""Every size and seed of a reproduction, and every value that the paper leaves to choose."""

from dataclasses import dataclass

RECURSIONS = ("rls", "easi")
SOURCES = 3


@dataclass(frozen=True)
class Plan:
    seeds: tuple[int, ...] = (0, 1, 2)
    # From the paper.
    training_streams: int = 1000
    test_streams: int = 100
    batch: int = 40
    printed_epochs: int = 100
    printed_learning_rate: float = 1e-4
    # Not given in the paper.
    horizon: int = 300  # layers to evaluate, and to train in the corrected protocol
    printed_depth: int = 50  # layers to train: where the paper says its networks have converged
    sigmas: tuple[float, ...] = (0.001, 0.03, 0.3)  # the first serves all but Figure 2
    dense_hidden: int = 16
    printed_rate: float = 0.01  # where EASI's step and RLS's 1 − ω start
    tuning_streams: int = 300  # of each seed's training set
    curve_streams: int = 1000  # fresh test streams for all but Figure 2, since 100 are too noisy
    corrected_epochs: int = 16
    easi_learning_rate: float = 0.04
    rls_learning_rate: float = 0.01
    dense_learning_rate: float = 0.01
    dense_depth: int = 100
    elementwise_hidden: int = 8
    risk_streams: int = 40
    risk_draws: int = 4000
    risk_sigma: float = 0.3


FULL = Plan()
QUICK = Plan(
    training_streams=16,
    test_streams=8,
    batch=8,
    printed_epochs=2,
    horizon=30,
    printed_depth=10,
    tuning_streams=4,
    curve_streams=8,
    corrected_epochs=1,
    dense_depth=10,
    risk_streams=8,
    risk_draws=500,
)

CHOICES = {
    "as printed": (
        "The paper gives no noise level, depth of training, MLP size, initial state or EASI step. "
        "The plan holds the values chosen.",
        "Each MLP has one hidden layer of ReLUs, drawn as PyTorch draws a linear layer's weights.",
        "The initial state is W = I and G = I.",
        "Parameters are shared by all layers, as the paper's section on training proposes.",
        "The paper has no SURE for Deep RLS. Its Tr(∂y/∂x) is taken there too, as Tr(g′B).",
        "Guard: EASI is normalised, and updates B = Wᵀ, since H W is not defined in general.",
        "Guard: G stays symmetric, and its trace is bounded.",
        "Guard: the step and 1 − ω are clamped to [0, 0.5], besides the penalty.",
        "Guard: each stream's backward signal is capped at three times its batch's median.",
        "Guard: an error that is not finite, or is over 1000, counts as 1000.",
    ),
    "corrected": (
        "Sources have zero mean and unit variance. A causal whitener precedes all four systems.",
        "The output is the linear one, B V x. Its order, sign and gain are read from B V A.",
        "The metric is the exact mean error of that output, summed over the three sources.",
        "The loss is the logarithm of SURE or MSE over windows, on every third sample.",
        "The guards are the printed protocol's. The learning rate falls along half a cosine.",
        "Departure: the deep g is an odd elementwise MLP that starts with a bend at |y| = 1.5.",
        "Departure: its rate is a learned function of the layer's number. The parents get a tuned "
        "schedule too.",
        "Departure: fast forgetting makes Deep RLS too chaotic for backpropagation. Its gradient "
        "comes from two forward passes a stream, under opposite jitters of the parameters.",
        "The paper's fully connected MLPs appear in the comparison of per-layer and shared "
        "parameters, where they start from the tuned constant-step parent.",
    ),
}
