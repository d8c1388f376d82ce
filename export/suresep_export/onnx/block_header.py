"""The default cell's sizes and layouts, as C needs them."""

from suresep_export.firmware.c_header import Header
from suresep_train.cells.block import constants, controller, score, stream
from suresep_train.cells.block.cell import VERSION, BlockCell
from suresep_train.cells.block.state import BASELINES, SCORE_SIZE, Fallback, pending_shapes, shapes

FALLBACK_SCALARS = Fallback._fields[:-1]


def c_header() -> Header:
    """The constants' sizes, and the place of each of the network's inputs and outputs."""
    sizes = {name: value for name, value in vars(constants).items() if name.isupper()}
    sizes |= {
        "VERSION": VERSION,
        "COUNTERS": stream.COUNTERS,
        "DIGIT": stream.DIGIT,
        "BASELINES": BASELINES,
        "SCORE_SIZE": SCORE_SIZE,
        "DESCRIPTORS": score.DESCRIPTORS,
        "INNOVATIONS": len(controller.INNOVATION_UNITS),
        "PAIR_SIZES": len(controller.PAIR_UNITS),
        "STREAM_SIZES": len(controller.STREAM_UNITS),
        "SCORE_FACTORS": len(score.FACTOR_RANGES),
        "STREAM_FACTORS": len(controller.STREAM_RANGES),
        "PAIR_FACTORS": len(controller.PAIR_RANGES),
    }
    for prefix, names in (
        ("DESCRIPTOR", score.DESCRIPTOR_UNITS),
        ("PAIR", controller.PAIR_UNITS),
        ("STREAM", controller.STREAM_UNITS),
        ("FACTOR", score.FACTOR_RANGES),
        ("FACTOR", controller.STREAM_RANGES),
        ("FACTOR", controller.PAIR_RANGES),
    ):
        sizes |= {f"{prefix}_{name.upper()}": place for place, name in enumerate(names)}
    return Header(
        sizes=sizes,
        constants=constants.Constants,
        layouts={
            "state": shapes,
            "pending": pending_shapes,
            "fallback": lambda channels, sources: dict.fromkeys(FALLBACK_SCALARS, (1,)),
        },
        weights={name: tensor.shape for name, tensor in BlockCell().state_dict().items()},
    )
