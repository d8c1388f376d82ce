"""Double each tuning constant in PyTorch alone, and check that test_single_steps.py then fails.

    python tests/double_constants.py [FAMILY ...] [--only CONSTANT ...]

It exits 1 if one survives. Then either no update reaches that constant, so its family needs
another, or no input can, so the constant should go.
"""

import argparse
import dataclasses
import sys
from functools import cache, lru_cache

import torch

import block_situations
import drawn_updates
from backends import stage_of
from single_steps import mismatches, results
from suresep_export.reference import TorchEngine
from suresep_train import registry

FAMILIES = {
    "block": block_situations.every_update,
    "sample": drawn_updates.sample_updates,
    "room": drawn_updates.room_updates,
}

shipped = cache(registry.load)


@lru_cache(maxsize=64)
def with_doubled(name, constants):
    k = shipped(name).config.constants
    return with_constants(name, **{each: 2 * getattr(k, each) for each in constants})


def with_constants(name, **changes):
    """The stage of a shipped model, with the same weights."""
    model = shipped(name)
    k = dataclasses.replace(model.config.constants, **changes)
    changed = registry.cells()[name].module(dataclasses.replace(model.config, constants=k))
    changed.load_state_dict(dict(model.named_parameters()), strict=False)
    return type(stage_of(name))(changed.eval())


def noticed(update, constants):
    """The constants that make this update fail, each when it alone is doubled.

    Most updates reach none that is left. So all are doubled at once, and then each half in turn.
    """
    usual = {"undoubled": results(TorchEngine(stage_of(update.model), update.stream), update)}

    def among(group):
        stage = with_doubled(update.model, group)
        if not mismatches(update, stage, usual, nudges=0):
            return []
        if len(group) > 1:
            return among(group[: len(group) // 2]) + among(group[len(group) // 2 :])
        if mismatches(update):
            sys.exit(f"With nothing doubled, it already fails: {update.label}")
        return [*group] if mismatches(update, stage) else []

    return among(tuple(constants))


def unnoticed(updates, left):
    for update in updates:
        if found := left and noticed(update, left):
            print(f"  {update.label}: {', '.join(found)}", flush=True)
            left = [name for name in left if name not in found]
    return left


def survivors(updates, only=()):
    updates = list(updates)
    names = dataclasses.asdict(shipped(updates[0].model).config.constants)
    names = [name for name in names if name in (only or names)]
    print(f"{len(names)} constants")
    # One doubled constant can hide another, so each that is left gets a turn alone.
    left = [name for name in unnoticed(updates, names) if unnoticed(updates, [name])]
    print(f"{len(left)} survive: {' '.join(left)}" if left else "None survives.", flush=True)
    return left


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--only", nargs="+", default=[])
    options = parser.parse_args()
    torch.set_num_threads(1)
    left = [survivors(FAMILIES[family](), options.only) for family in options.families]
    sys.exit(any(left))


if __name__ == "__main__":
    main()
