"""A row in which we are the faster, and whose peer fails in the way that FAULT names."""

import os
import time

from benchmarks.harness import Figure

TITLE = "six times seven"


def _peer():
    fault = os.environ["FAULT"]
    if fault == "raises":
        raise ValueError("no license")
    if fault == "dies":
        os._exit(3)
    time.sleep(600 if fault == "hangs" else 0.05)
    return 42


def _ours():
    return 41 if os.environ["FAULT"] == "errs" else 42


CONTENDERS = {"peer": lambda tiny: _peer, "ours": lambda tiny: _ours}


def figures(seconds, answers):
    assert set(answers.values()) == {42}, answers
    return [Figure("times faster", seconds["peer"] / seconds["ours"], at_least=123)]
