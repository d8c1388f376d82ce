"""The table of fetal beats, which is the same from a recording and from a live stream."""

from suresep._fetal.chain import Beat
from suresep._fetal.monitor import FetalMonitor

HEADER = "time,sample,fetal_rate,maternal_rate,quality\n"


def row(beat: Beat, monitor: FetalMonitor) -> str:
    """Call it in the step that decided the beat. A rate that is not known is left empty."""
    status = monitor.status
    rates = (f"{rate:.1f}" if rate else "" for rate in (beat.rate, status.maternal_rate))
    time = beat.sample / monitor.sample_rate
    return f"{time:.4f},{beat.sample},{','.join(rates)},{status.quality:.2f}\n"
