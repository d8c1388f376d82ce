"""How filters are seated, and what the seats are taught."""

import pytest
import torch

from suresep_train.cells.room import seat_replay, seats
from suresep_train.cells.room.cell import RoomCell, RoomConfig
from suresep_train.cells.room.constants import SEAT_BLOCKS


def meeting(contents):
    """`contents` is (frames, filters, talkers). The filters show no places."""
    frames, count, _ = contents.shape
    activity, ones = 0.15 * contents.sum(2), torch.ones(frames, 1)
    heard = seats.Heard(
        sums=torch.zeros(frames, SEAT_BLOCKS, count, count**2),
        weights=activity[:, None].expand(-1, SEAT_BLOCKS, -1) + 1e-9,
        shares=activity,
        rises=torch.zeros(frames, 2, count, count),
        learning=ones,
        age=ones.cumsum(0),
        forgetting=0 * ones,
    )
    return seat_replay.Meeting(heard, contents)


def held(frames, *talkers):
    """Each filter holds its talker for that long, or no one if given None."""
    rows = [[float(talker == k) for k in range(len(talkers))] for talker in talkers]
    return torch.tensor(rows).expand(frames, -1, -1)


def replayed(contents, scores=None):
    """Each filter's seat and its right seat in each frame, by an untrained network or `scores`."""
    cell = RoomCell(RoomConfig())
    if scores is not None:
        frames = iter(scores)
        cell.seats.forward = lambda features: next(frames)
    examples, seated = seat_replay.replay(cell, [meeting(contents)])
    return seated[:, 0].argmax(2).tolist(), examples.targets.argmax(2).tolist()


def test_untrained_each_filter_keeps_an_output_of_its_own():
    assert replayed(held(5, 2, 0, None))[0] == [[0, 1, 2]] * 5


def test_a_seat_admits_the_likeliest_filter_first():
    scores = torch.zeros(4, 3, 3)
    scores[1:, 1, 0], scores[1:, 2, 0] = 2, 3
    assert replayed(held(4, 0, 1, 2), scores)[0] == [[0, 1, 2], [0, 1, 0], [0, 0, 0], [0, 0, 0]]


def test_the_first_talker_belongs_on_the_first_seat():
    assert replayed(held(1, None, None, 1))[1][0][2] == 0


@pytest.mark.parametrize(("later", "wanted"), [((1, 0), [1, 0]), ((1, 1), [1, 1])])
def test_talkers_belong_on_their_seats_when_the_filters_trade_or_tear_them(later, wanted):
    assert replayed(torch.cat([held(150, 0, 1), held(10, *later)]))[1][-1] == wanted


def test_of_two_talkers_who_have_always_shared_a_seat_either_should_leave():
    seated, wanted = replayed(held(40, 0, 1), 9 * held(40, 0, 0))
    assert (seated[-1], wanted[-1]) == ([0, 0], [1, 1])


def test_of_two_talkers_on_one_seat_its_owner_should_stay():
    scores = torch.cat([0 * held(150, 0, 0), 9 * held(10, 0, 0)])
    seated, wanted = replayed(held(160, 0, 1), scores)
    assert (seated[-1], wanted[-1]) == ([0, 0], [0, 1])
