"""A system's failure modes: those that matter, and each as a result of its own."""

import numbers
from dataclasses import replace

import jax
import numpy as np

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.notes import with_notes
from bqfpf.analysis.remedies import Remedies
from bqfpf.auto.failure_shares import with_failure_shares
from bqfpf.auto.learned_probability import widest_error
from bqfpf.auto.probabilities import Probabilities
from bqfpf.auto.service_life import with_time_curve
from bqfpf.auto.sweep import findings_along
from bqfpf.auto.worst_case_search import bound_search
from bqfpf.core.errors import InputError
from bqfpf.core.randomness import seeded
from bqfpf.core.system_rule import ModeName, SystemRule, named_modes
from bqfpf.gp.system import SystemGP
from bqfpf.methods.auto import Auto
from bqfpf.report.layout import Section
from bqfpf.report.record import Record
from bqfpf.sampling.designs import split
from bqfpf.simulators.runner import Runner

_LEAST_SHARE, _MOST_LISTED = 0.01, 10


def mode_sections(record: Record) -> list[Section]:
    modes, rows = record.findings.mode_shares, record.findings.row_shares
    tables = {"Modes": modes if len(modes) != len(rows) else {}, "Rows of its tables": rows}
    return [_section(record, title, shares) for title, shares in tables.items() if shares]


def _section(record: Record, title: str, shares: dict[str, float]) -> Section:
    ranked = sorted(shares, key=lambda name: -shares[name])
    listed = [name for name in ranked[:_MOST_LISTED] if shares[name] >= _LEAST_SHARE] or ranked[:1]
    notes, hot_spots = [], [name for name in record.findings.hot_spots if name in shares]
    if hot_spots and sum(share >= _LEAST_SHARE for share in shares.values()) > _MOST_LISTED:
        listed = hot_spots[:_MOST_LISTED]
        notes.append(
            f"These are the hot spots among {len(shares):,}: each fails in most of the failures "
            "that those above it leave. Their neighbours fail with them."
        )
    elif rest := ranked[len(listed) :]:
        which = ", ".join(rest) if len(rest) <= _MOST_LISTED else f"The other {len(rest):,}"
        notes.append(f"{which}: in {max(shares[rest[0]], _LEAST_SHARE):.0%} or less.")
    where = " at the upper bound" if record.varies else ""
    if sweep := record.system.inputs.sweep:
        where += f" at {sweep} = {record.findings.bounds.upper.at[sweep]:g}"
    rows = [["", "fails in"], *([name, f"{shares[name]:.0%}"] for name in listed)]
    title = f"{title}, by their share of the system's failures{where}"
    return Section(title, rows=rows, notes=notes)


def mode_record(record: Record, name: ModeName) -> Record:
    """From the result's surrogate if it has one for each mode, or else by sampling a traced g."""
    names, times = record.modes or record.system.model.mode_names, record.system.model.times
    if record.findings.elements:
        return _element_record(record, name)
    record.require_probability("failure modes")
    flags = named_modes(name, names, "mode", times) if names else None
    if flags is not None and len(names) == times:
        return record
    surrogate, auto = record.findings.surrogate, Auto()
    if surrogate is not None and len(surrogate.modes) < len(names):
        surrogate = None
    if flags is None or (surrogate is None and record.system.model.black_box is not None):
        raise InputError(
            "This result has kept nothing of single modes, as Auto's surrogate does for up to 12, "
            "or for more that are smooth. "
            f"Analyse the mode alone, in a Problem with system=[[{name!r}]]."
        )
    modes = np.array(record.system.modes(names))[flags[::times]].tolist()
    system = replace(record.system, kind=tuple((mode,) for mode in modes))
    runner, key = Runner(system), seeded(int(record.seed))
    if surrogate is None:
        findings = auto.failure_probability(runner, key)
        record = Record.of(findings, runner, auto, record.quantity, key)
    else:
        rule = SystemRule.series(flags[::times]).over(times)
        findings = _on_surrogate(runner, replace(surrogate, rule=rule), auto, key)
        findings = replace(findings, runs=record.findings.runs)
    findings = with_notes(findings.advised(Remedies.of(auto)), system, names)
    return replace(record, system=system, findings=replace(findings, mode_shares={}), max_pf=None)


def _element_record(record: Record, name: ModeName) -> Record:
    whole, names = record.findings, record.modes
    if isinstance(name, numbers.Integral) and -len(names) <= int(name) < len(names):
        index = int(name)
    elif name in names:
        index = names.index(name)
    else:
        raise InputError(
            f"g has no response {name!r}. Give an index below {len(names)}, or a name such as "
            f"{names[0]!r}."
        )
    findings = replace(whole.elements[index], shortfall=whole.shortfall, remark=whole.remark)
    return replace(record, findings=findings.advised(whole.remedies), modes=(names[index],))


def _on_surrogate(runner: Runner, surrogate: SystemGP, auto: Auto, key: jax.Array) -> Findings:
    (sample_key, search_key), rtol = split(key, 2), auto.rtol
    integrator = Probabilities(runner, sample_key, surrogate, True)
    search = bound_search(integrator, rtol, search_key)
    findings = with_time_curve(findings_along(search, auto.floor), search, auto.floor)
    findings = replace(
        with_failure_shares(findings, integrator),
        surrogate=surrogate,
        doubt="the surrogate was learned and tested for the system, and not for this mode",
        remark="Route: the system's surrogate was sampled, with no new call.",
    )
    if widest_error(findings) <= rtol and findings.constant.effective >= 1:
        return findings
    cut_sets = [list(modes) for modes in runner.system.kind]  # type: ignore[arg-type,union-attr]
    return replace(
        findings,
        shortfall=f"The runs were placed for the system, and do not give this mode to {rtol:.0%}. "
        f"Analyse it alone, in a Problem with system={cut_sets}: a journal's runs are used again.",
    )
