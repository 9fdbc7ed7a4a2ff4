"""Auto's surrogate route: a first design, the one loop, and what may still be doubted."""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.auto.elements import EachElement
from bqfpf.auto.further_runs import most_helpful, still_to_make
from bqfpf.auto.over_the_box import OverTheBox
from bqfpf.driver.kept_surrogate import with_surrogate
from bqfpf.driver.learning import Callback, first_runs, learn
from bqfpf.driver.rounds import gathering
from bqfpf.driver.shortfalls import UNTESTED, doubt_of
from bqfpf.gp.kernels import Kernel
from bqfpf.learning.detection import Coverage
from bqfpf.learning.learner import State
from bqfpf.learning.probability_error import CHECKS_OF_A_ROUGH_FIT
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.designs import generator, split
from bqfpf.sampling.space import Space

_BLIND = "no run has failed, and the responses give no hint of where one would"
_WITHOUT_CRASHES = "any earlier runs that gave no answer are left out, and may have been failures"


class Learned(NamedTuple):
    findings: Findings
    error: float
    surrogate: Surrogate
    doubt: str  # why it has not converged, however small the error
    lacks_detection: bool
    runs_needed: float  # for the tolerance, where noise lets that be foreseen
    crashes: str = ""  # where skipped runs gather, if they do
    advice: str = ""  # on further runs, where it could make none
    is_stopped: bool = False  # by the callback


def learn_over_the_box(
    quantity: OverTheBox, kernel: str | Kernel, callback: Callback | None, key: Array
) -> Learned:
    runner, (start_key, loop_key, end_key) = quantity.runner, split(key, 3)
    whole, calls = Space.whole(runner.system), quantity.max_calls
    random = generator(start_key)
    first = first_runs(runner, whole, quantity.stretch, calls, random, quantity.sign, kernel)
    if first.shared and runner.for_moment:
        quantity = EachElement.of(quantity)
    state = learn(runner, first, quantity, loop_key, calls, gives_up=True, callback=callback)
    assert isinstance(state.quantity, OverTheBox) and state.proposal is not None
    surrogate, review = state.surrogate, state.quantity.concluded(state.surrogate, end_key)
    findings = with_surrogate(review.findings, surrogate)

    doubt, lacks_detection = "", False
    if guards := state.quantity.guards(surrogate, review):
        detection = min(Coverage(g, surrogate.runs, surrogate.inputs).detection for g in guards)
        findings = replace(findings, detection=detection)
        doubt = doubt_of(surrogate, detection, guards[-1].detection)
        lacks_detection = detection < guards[-1].detection
    crashes = gathering(runner, surrogate)
    if not runner.calls and runner.system.on_error in ("failed", "skip"):
        doubt = _WITHOUT_CRASHES
    doubt = crashes or doubt
    if findings.scale == "probability":
        findings = replace(findings, doubt=crashes or _against_a_verdict(state) or doubt)
    doubt = doubt or ("" if state.converged else UNTESTED)
    needed = state.proposal.runs_needed
    advice = "" if calls else most_helpful(runner, state, end_key)
    if runner.is_waiting:
        advice = still_to_make(runner, needed)
    doubts = doubt, lacks_detection, needed, crashes, advice
    return Learned(findings, review.error, surrogate, *doubts, state.is_stopped)


def _against_a_verdict(state: State) -> str:
    """A surrogate that was cut short still stands if it was tried, and no run refutes it."""
    surrogate = state.surrogate
    if not surrogate.is_smooth and not (surrogate.runs.responses <= 0).any():
        return _BLIND
    was_tried = len(surrogate.models[0].residuals) >= CHECKS_OF_A_ROUGH_FIT
    stands = was_tried and state.has_looked and not state.is_refuted
    return "" if state.converged or (stands and surrogate.explains_signs()) else UNTESTED
