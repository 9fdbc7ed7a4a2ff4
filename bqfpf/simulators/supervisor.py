"""A script that runs one solver: SECONDS PROGRAM [ARGUMENT...], in the run's folder.

It is a process of its own so that it outlives an analysis that is killed. The time limit then
still holds, and the exit status that it writes lets the next analysis take the finished run.
It imports nothing of the package, and so starts in milliseconds.
"""

import os
import signal
import subprocess
import sys

STATUS = ".status"


def main() -> None:
    stopped: list[int] = []
    solver = None

    def end_group() -> None:
        try:  # noqa: SIM105
            if solver is not None:
                os.killpg(solver.pid, signal.SIGKILL)
        except (ProcessLookupError, PermissionError):
            pass

    def on_signal(number: int, _: object) -> None:
        stopped.append(number)
        end_group()

    for number in (signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, on_signal)
    try:
        solver = subprocess.Popen(sys.argv[2:], process_group=0)
    except OSError as error:
        status = f"unstarted {error.strerror}"
    else:
        signal.setitimer(signal.ITIMER_REAL, float(sys.argv[1]))
        if stopped:
            end_group()
        status = str(solver.wait())
        end_group()  # whatever the solver left running
    if signal.SIGTERM not in stopped or status == "0":
        with open(f"{STATUS}.part", "w") as file:
            file.write("timeout" if stopped and status != "0" else status)
        os.replace(f"{STATUS}.part", STATUS)


if __name__ == "__main__":
    main()
