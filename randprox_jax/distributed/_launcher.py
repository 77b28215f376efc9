"""Starting a script in several processes of this machine, which stand or fall together."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence

_HOST = "127.0.0.1"
# Seconds in which the others may report their own error or finish a checkpoint, once one failed.
_GRACE = 5.0
_POLL = 0.05


def launch(command: Sequence[str], processes: int, devices: int | None) -> int:
    """Run a script with its arguments, and return 0 or the status of the first to fail."""
    coordinator, children = f"{_HOST}:{_free_port()}", list[subprocess.Popen[bytes]]()

    def forward(number: int, _: object) -> None:
        for child in children:
            child.send_signal(number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, forward)
    try:
        for index in range(processes):
            member = ["-m", f"{__package__}._member", coordinator, str(processes), str(index)]
            # In a group of its own, a child hears of Ctrl-C once, from here.
            child = subprocess.Popen(
                [sys.executable, *member, *command],
                stdin=subprocess.PIPE,
                env=_environment(devices),
                process_group=0,
            )
            children.append(child)
        return _supervise(children)
    finally:
        for child in children:
            child.kill()
            child.wait()


def _supervise(children: list[subprocess.Popen[bytes]]) -> int:
    while not any(statuses := [child.poll() for child in children]):
        if None not in statuses:
            return 0
        time.sleep(_POLL)
    # A process that a signal ended is likelier to be the cause than one that noticed.
    status, index = min((status, at) for at, status in enumerate(statuses) if status)
    how = f"was ended by signal {-status}" if status < 0 else f"failed with status {status}"
    print(f"Process {index} {how}. Ending the others.", file=sys.stderr, flush=True)
    deadline = time.monotonic() + _GRACE
    while time.monotonic() < deadline and None in [child.poll() for child in children]:
        time.sleep(_POLL)
    return 128 - status if status < 0 else status


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        return probe.getsockname()[1]


def _environment(devices: int | None) -> dict[str, str]:
    # Processes that all open the same accelerators would fight over their memory.
    environment = {"JAX_PLATFORMS": "cpu", **os.environ}
    if devices is not None:
        environment["JAX_NUM_CPU_DEVICES"] = str(devices)
    return environment
