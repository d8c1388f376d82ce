"""Run `suresep stream` as a real process, so that it can be sent signals."""

import contextlib
import subprocess
import sys
import time

PATIENCE_SECONDS = 90  # never reached unless a test is failing


@contextlib.contextmanager
def streaming(arguments, folder):
    """The running command. Its messages go to `folder / "messages"`."""
    command = [sys.executable, "-m", "suresep", *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        (folder / "messages").open("w") as messages,
        subprocess.Popen(command, cwd=folder, stderr=messages, **pipes) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def wait_for_message(folder, text, count=1):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while (messages := (folder / "messages").read_text()).count(text) < count:
        assert time.monotonic() < deadline and "Traceback" not in messages, messages
        time.sleep(0.05)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
