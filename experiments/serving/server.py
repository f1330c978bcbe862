"""The command in a process of its own, on a free port of loopback."""

import http.client
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from experiments.serving.data import Stream


class Server(NamedTuple):
    port: int
    pid: int
    folder: Path

    def call(self, route: str, body: Any = None) -> Any:
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=300)) as connection:
            connection.request("POST" if body else "GET", route, body and json.dumps(body))
            answer = connection.getresponse()
            if answer.status != 200:
                raise RuntimeError(f"{route} gave {answer.status}: {answer.read()[:300]!r}")
            return json.load(answer)

    def wait_until_queued(self, most: int) -> None:
        deadline = time.monotonic() + 600
        while (status := self.call("/status"))["queued"] > most:
            if time.monotonic() > deadline:
                raise TimeoutError(f"The labels are not learned: {status['problems']}")
            time.sleep(0.002 + (status["queued"] - most) / 20_000)


@contextmanager
def serving(stream: Stream, *overrides: str) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as name:
        history, folder = stream.write_history(Path(name)), Path(name, "run")
        command = [sys.executable, "-m", "mlcb_torch", "stream=table", f"stream.path={history}"]
        command += ["stream.target=label", "serve.port=0", f"hydra.run.dir={folder}"]
        command += ["progress=false", *overrides]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                for line in process.stdout or ():
                    if found := re.match(r"Serving on http://127\.0\.0\.1:(\d+)", line):
                        yield Server(int(found[1]), process.pid, folder)
                        return
                raise RuntimeError("mlcb has ended without serving.")
            finally:
                process.kill()
