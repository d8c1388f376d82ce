import numpy as np
import pytest

from suresep._bench import measure, peers
from suresep.cli import main


def bench(arguments):
    with pytest.raises(SystemExit) as stop:
        main(["bench", *arguments.split()])
    return stop.value.code


@pytest.mark.parametrize("peer", [peers.orica, peers.fastica, peers.picard])
def test_each_peer_separates(peer):
    sources = np.random.default_rng(0).laplace(size=(6000, 3))
    x = sources @ [[1, 0.6, 0.8], [0.7, 1, -0.5], [-0.9, 0.4, 1]]
    match = np.corrcoef(sources[3000:].T, peer(x / x.std())[3000:].T)[:3, 3:]
    assert np.abs(match).max(1).min() > 0.97


def test_orica_carries_its_state_between_chunks():
    x, stream = measure.mixture(3, 256), peers.Orica(3)
    parts = [stream.process(chunk) for chunk in np.split(x, 8)]
    np.testing.assert_array_equal(np.vstack(parts), peers.orica(x))


def test_the_table_has_a_row_for_each_method_and_size(capsys):
    assert bench("easi:c orica fastica -c 2,3 --samples 256 --rounds 1 --no-memory") == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:-1]]
    assert [row[:2] for row in rows] == [
        [c, m] for c in "23" for m in ("easi:c", "orica", "fastica")
    ]
    assert rows[1][3] == "1.0"
    assert 0 < float(rows[0][5]) <= float(rows[0][6])
    assert rows[2][4:7] == ["-", "-", "-"]


def test_memory_sees_a_large_call():
    grown = measure.memory("easi:c", channels=2, samples=500_000, chunk=500_000)
    if grown is None:
        pytest.skip("memory is measured on Linux")
    assert grown > 500_000 * 2 * 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-c 1", "from 2 to 128"),
        ("nonesuch", "Unknown model"),
        ("--chunk 99999", "at least --chunk"),
    ],
)
def test_refusals(arguments, message, capsys):
    assert bench(arguments) == 2
    assert message in capsys.readouterr().err
