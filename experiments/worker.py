"""A process that times functions on request, so that libraries in other environments take turns.

Each line of its input is JSON: a module of experiments/, a function and its arguments. Each line of
its output holds the seconds that the call took, and what it returned.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from importlib import import_module


class Counted:
    """A model that counts its own calls, so that no library's count is taken on trust."""

    def __init__(self, model: Callable) -> None:
        self.model = model
        self.calls = 0

    def __call__(self, **inputs: object) -> object:
        first = next(iter(inputs.values()))
        self.calls += getattr(first, "size", 1)  # Pystra passes several points at once
        return self.model(**inputs)


def serve() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Dakota prints from C++
    for line in sys.stdin:
        module, name, *arguments = json.loads(line)
        function = getattr(import_module(f"experiments.{module}"), name)
        start = time.perf_counter()
        found = function(*arguments)
        seconds = time.perf_counter() - start
        print(json.dumps([seconds, found], default=float), file=answers, flush=True)


if __name__ == "__main__":
    serve()
