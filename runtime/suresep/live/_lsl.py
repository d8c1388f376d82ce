"""From one LSL stream to another, with the sender's timestamps and metadata."""

from contextlib import closing
from typing import Any

import numpy as np

from suresep._support.errors import InputError
from suresep._support.version import version
from suresep.live._job import Job, Request
from suresep.live._lsl_inlet import OWN_ID_PREFIX, Sender, channel_elements, pylsl
from suresep.live._say import say
from suresep.live._stop import Stop


def run_lsl(request: Request, wanted: str, name: str | None, stop: Stop) -> None:
    """Publish a stream's sources or cleaned channels, until a signal or an error stops it."""
    with closing(Sender(wanted, stop)) as sender:
        job = Job(request, sender.channels(), sender.layout.rate or None)
        name = name or f"{sender.info.name()}-{'clean' if job.cleans else 'sources'}"
        if name == sender.info.name():
            raise InputError(f"--name {name!r} is the input's own name. Choose another.")
        description = _description(sender.info, name, job, request)
        # pylsl up to 1.18.4 sends an array's bytes as they are, whatever its type.
        is_wide = description.channel_format() == pylsl.cf_double64
        with job.running():
            outlet = pylsl.StreamOutlet(description)
            say(f"Publishing {name!r} with {job.n_outputs} channels. Ctrl-C stops it.")
            job.rewind()  # a resumed state's filters stopped somewhere else in the signal
            while True:
                rows, times, after_break = sender.pull()
                if after_break:
                    job.rewind()
                output = np.ascontiguousarray(job.step(rows), np.float64 if is_wide else np.float32)
                outlet.push_chunk(output, times.tolist())


def _description(given: Any, name: str, job: Job, request: Request) -> Any:
    wide = given.channel_format() in (pylsl.cf_double64, pylsl.cf_int32, pylsl.cf_int64)
    info = pylsl.StreamInfo(
        name,
        given.type(),
        job.n_outputs,
        given.nominal_srate(),
        pylsl.cf_double64 if wide else pylsl.cf_float32,
        f"{OWN_ID_PREFIX}{name}:{given.source_id()}",  # constant, so readers outlive a restart
    )
    element = given.desc().first_child()
    while not element.empty():
        if job.cleans or element.name() != "channels":
            info.desc().append_copy(element)
        element = element.next_sibling()
    if not job.cleans:
        _describe_sources(info.desc().append_child("channels"), given, job)
    note = info.desc().append_child("suresep")
    facts = {
        "version": version(),
        "input": given.name(),
        "model": job.stream.model.name,
        "highpass": job.stream.options.highpass,
        "notch": job.stream.options.notch,
        "exclude": request.exclude,
    }
    for key, value in facts.items():
        if value is not None:
            note.append_child_value(key, str(value))
    return info


def _describe_sources(channels: Any, given: Any, job: Job) -> None:
    elements = channel_elements(given)
    units = {elements[channel].child_value("unit") for channel in job.used}
    unit = units.pop() if len(units) == 1 else ""
    for source in range(job.n_outputs):
        channel = channels.append_child("channel")
        channel.append_child_value("label", f"source {source}")
        if unit:
            channel.append_child_value("unit", unit)
