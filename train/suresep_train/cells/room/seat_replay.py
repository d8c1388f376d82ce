"""The seats' training data: meetings that are heard once, and seated again as the network learns.

A seat belongs to the talker of whom it has lately been given most, or would soon be by the other
filters. A newcomer's is the first that belongs to no one. The loss is the cross-entropy against
those seats, on frames that the network's own choices led to (DAgger: Ross, Gordon and Bagnell,
AISTATS 2011). So it learns to mend its mistakes.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor

from suresep_train.cells.room import seats, spatial
from suresep_train.cells.room.cell import RoomCell
from suresep_train.cells.room.constants import RADIX
from suresep_train.cells.room.rollout import FRAME, frames_of, spectra_of
from suresep_train.cells.room.state import SEAT_FIELDS, indices, unflatten
from suresep_train.cells.room.transform import basis
from suresep_train.simulation.room_scenes import Scene

STAYING = 3e-3  # of the mean energy: a filter that holds less of any talker should stay where it is
EARLY = 1e-3  # in activity: it gives a newcomer the first of the seats that belong to no one
AHEAD = 30.0  # frames for which the other filters are taken to go on as they are
HOLDING_STEP = 0.1  # whom a filter holds is judged on a few syllables

Fields = dict[str, Tensor]


class Meeting(NamedTuple):
    heard: seats.Heard  # each field starts with the frames
    contents: Tensor  # (frames, filters, talkers): the energy of each that a filter passes


class Examples(NamedTuple):
    features: Tensor  # (n, filters, seats, features)
    targets: Tensor  # (n, filters, seats): the weight of each seat as the right one


@torch.no_grad()
def listen(cell: RoomCell, scene: Scene) -> Meeting:
    sizes = scene.x.shape[1], scene.images.shape[1]
    state, index = unflatten(torch.zeros(0), *sizes), indices(*sizes)
    tables, own, kept = basis(torch.arange(FRAME // RADIX)), torch.as_tensor(scene.own), []
    for frame, talkers in zip(frames_of(scene.x), spectra_of(scene.images), strict=True):
        state, analysis, *_ = cell.step(frame, state, torch.zeros(1), tables, index)
        y = spatial.unmixed(analysis.x, state, index) * (analysis.keep * analysis.scale)
        images = (state.mixing.take(0, own).take(1, index.talkers) * y).complex()
        contents = (images * talkers[:, None].conj()).real.sum(2).T.relu()
        state, heard = cell.heard(analysis, state, index)
        kept.append([*heard, contents])
    *fields, contents = map(torch.stack, zip(*kept, strict=True))
    return Meeting(seats.Heard(*fields), contents / contents.sum((1, 2)).mean().clamp_min(1e-30))


@torch.no_grad()
def replay(cell: RoomCell, meetings: Sequence[Meeting]) -> tuple[Examples, Tensor]:
    """Seat meetings of one size side by side. Also return the seating (frames, meetings, K, K)."""
    heard = [torch.stack(field, 1) for field in zip(*(m.heard for m in meetings), strict=True)]
    contents = torch.stack([meeting.contents for meeting in meetings], 1)
    sizes = round(heard[0].shape[-1] ** 0.5), contents.shape[-1]
    fresh, index = unflatten(torch.zeros(0), *sizes), indices(*sizes)
    # Without its caution the network shares more seats, and so learns when to leave them.
    k = replace(cell.k, sharing_caution=0.0)

    @torch.vmap
    def step(fields: Fields, frame: seats.Heard) -> tuple[Fields, Tensor]:
        state = fresh._replace(**fields)
        state, features = seats.assign(cell.seats, frame, state, index, cell.delays, k)
        return {name: getattr(state, name) for name in fields}, features

    fields = {name: torch.stack([getattr(fresh, name)] * len(meetings)) for name in SEAT_FIELDS}
    # The activity of each talker that the seats have been given, and that the filters hold.
    given, holding, kept = torch.zeros_like(contents[0]), torch.zeros_like(contents[0]), []
    for *parts, content in zip(*heard, contents, strict=True):
        frame, shares = seats.Heard(*parts), content / (content.sum(2, True) + STAYING)
        activity = frame.weights.mean(1)[..., None] * shares
        holding = holding.lerp(activity, HOLDING_STEP)
        coming = AHEAD * fields["seated"][..., None] * holding[:, :, None]
        owned = _owned(given[:, None] + coming.sum(1, True) - coming, content.sum(1) > 0)
        targets = (owned * content[:, :, None]).sum(3) + STAYING * fields["seated"]
        fields, features = step(fields, frame)
        latest = fields["seated"].mT @ activity
        given = given * (latest.sum(2, True) / -k.seat_memory).exp() + latest
        kept.append([features, targets, fields["seated"]])
    features, targets, seated = map(torch.stack, zip(*kept, strict=True))
    # By the root of their energy, so that faint frames count too.
    targets = targets / targets.sum(-1, True).clamp_min(STAYING).sqrt()
    return Examples(features.flatten(0, 1), targets.flatten(0, 1)), seated


def _owned(given: Tensor, speaking: Tensor) -> Tensor:
    """Return 1 at each talker's seat, for each filter: (meetings, filters, seats, talkers)."""
    count = given.shape[-1]
    orders = torch.eye(count)[torch.tensor(list(permutations(range(count))))]
    early = -EARLY * torch.arange(count)[:, None] * speaking[:, None, None]
    return orders[((given + early).flatten(2) @ orders.flatten(1).T).argmax(2)]


def astray(cell: RoomCell, meeting: Meeting) -> float:
    """Return the share of the talkers' energy that misses the seats that suit them best."""
    given = (replay(cell, [meeting])[1][:, 0].mT @ meeting.contents).sum(0)
    owned = _owned(given[None, None], torch.zeros(1, len(given)))
    return float(((1 - owned) * given).sum() / given.sum().clamp_min(1e-30))


def loss(cell: RoomCell, examples: Examples) -> Tensor:
    return -(examples.targets * cell.seats(examples.features).log_softmax(-1)).sum((1, 2)).mean()
