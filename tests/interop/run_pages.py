"""Runs the `sh` blocks of some pages in one shell, and compares what they print with the `text`
blocks, if there are any."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

page = "".join(Path(name).read_text() for name in sys.argv[1:])


def blocks(language: str) -> str:
    return "".join(re.findall(rf"^```{language}\n(.*?)^```$", page, re.MULTILINE | re.DOTALL))


with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
    shell = subprocess.Popen(
        ["bash", "-euo", "pipefail", "-c", blocks("sh")],
        stdin=subprocess.DEVNULL,
        stdout=output,
        cwd=folder,
        env={**os.environ, "TMPDIR": folder},
        start_new_session=True,
    )
    try:
        status = shell.wait(timeout=120)
    finally:
        # A page that fails half way has left its servers running.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output.seek(0)
    printed = output.read()

assert status == 0, printed
assert not blocks("text") or printed.splitlines() == blocks("text").splitlines(), printed
