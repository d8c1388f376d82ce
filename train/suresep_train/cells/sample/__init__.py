"""The paper's four systems, in which one layer is one sample."""

from suresep_train.cells.sample.cascade import Cascade
from suresep_train.cells.sample.config import SampleConfig
from suresep_train.cells.sample.layers import Easi, Layer, Rls, build_layer

__all__ = ["Cascade", "Easi", "Layer", "Rls", "SampleConfig", "build_layer"]
