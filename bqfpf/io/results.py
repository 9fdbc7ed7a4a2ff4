"""Saved results: a zip file of one JSON document and NumPy arrays, with no pickle.

The document names each object as the schema does, and nothing else can be built from it.
"""

import dataclasses
import json
import math
import warnings
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bqfpf.core.errors import AccuracyWarning, InputError
from bqfpf.core.files import replacing
from bqfpf.core.limits import RESULT_BYTES
from bqfpf.core.randomness import key_of
from bqfpf.core.system_rule import SERIES
from bqfpf.inputs.revisions import FIRST, LATEST
from bqfpf.io.schema import EARLIER_KINDS, FORMAT, FUNCTIONS, KINDS, Entry, field_names
from bqfpf.report.record import Record
from bqfpf.simulators.system import System

_CORRECTED = (
    "The way that bqfpf maps these inputs has been corrected since this result was computed. It "
    "gives the numbers that it held, which may be wrong: run the analysis again."
)


def _references(system: System) -> dict[str, object]:
    """What a file refers to without holding it."""
    functions = {name: entry.target for name, entry in FUNCTIONS.items()}
    return {"system": system, "inputs": system.inputs, "box": system.box, **functions}


def _entry_of(function: object) -> Entry:
    for entry in FUNCTIONS.values():
        if entry.target is function:
            return entry
    raise InputError(f"A saved result cannot hold the function {function!r}.")


def _signature(system: System) -> dict[str, Any]:
    return {
        "parameters": list(system.box.names),
        "design variables": list(system.box.design_names),
        "arguments of g": list(system.model.arguments.labels),
        "system": json.loads(json.dumps(system.kind)),
        "times": None if system.times is None else system.times.tolist(),
        "sweep": system.inputs.sweep,
    }


def save_record(path: str | Path, record: Record) -> None:
    system, arrays, surrogate = record.system, dict[str, Any](), record.findings.surrogate
    if surrogate is not None and surrogate.components.gp.data.kernel:  # a file holds no code
        findings = dataclasses.replace(record.findings, surrogate=None)
        record = dataclasses.replace(record, findings=findings)
    references = {id(thing): name for name, thing in _references(system).items()}
    kinds: dict[object, str] = {entry.target: name for name, entry in KINDS.items()}

    def encode(thing: Any) -> Any:
        if id(thing) in references:
            return {"is": references[id(thing)]}
        if type(thing) in kinds:
            kind = kinds[type(thing)]
            fields = {name: encode(getattr(thing, name)) for name in field_names(thing)}
            return {"kind": kind, "fields": KINDS[kind].to_stored(fields)}
        if isinstance(thing, partial):
            keywords = _entry_of(thing.func).to_stored(thing.keywords)
            return {"partial": encode((thing.func, thing.args, keywords))}
        if isinstance(thing, dict):
            return {"dict": {name: encode(value) for name, value in thing.items()}}
        if isinstance(thing, tuple | list):
            return [encode(item) for item in thing]
        if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
            return {"key": encode(jax.random.key_data(thing))}
        if isinstance(thing, jax.Array | np.ndarray | np.generic):
            arrays[name := f"a{len(arrays)}"] = np.asarray(thing)
            return {"array": name}
        if isinstance(thing, float) and not math.isfinite(thing):
            return {"float": repr(thing)}
        if thing is None or isinstance(thing, str | int | float):
            return thing
        raise InputError(f"A result that holds a {type(thing).__name__} cannot be saved.")

    document = {"bqfpf result": FORMAT, "problem": _signature(system), "record": encode(record)}
    document["inputs"] = encode(system.probe)
    document["revision of the maps"] = system.inputs.revision
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("result.json", json.dumps(document))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


def load_record(path: str | Path, system: System) -> Record:
    if not Path(path).is_file():
        raise InputError(f"There is no saved result {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            RESULT_BYTES.check(sum(entry.file_size for entry in archive.infolist()), str(path))
            record = _read(archive, system)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except Exception as error:
        raise InputError(
            f"{path} is not a saved result, or is damaged ({type(error).__name__}: {error}). "
            "Give the file that result.save wrote."
        ) from error
    if record.system.inputs.revision < LATEST:
        warnings.warn(f"{path}: {_CORRECTED}", AccuracyWarning, stacklevel=3)
    return record


def _difference(system: System, signature: dict[str, Any], probe: tuple[np.ndarray, ...]) -> str:
    """Say how the problem of a saved result differs from this one, if it does."""
    for what, own in _signature(system).items():
        if (saved := ({"system": SERIES} | signature).get(what)) != own:
            verb = "is" if what in ("system", "sweep") else "are"
            return f"its {what} {verb} {saved}, and this problem's {own}"
    for saved, own in zip(probe, system.probe, strict=True):
        if saved.shape != own.shape or not np.allclose(
            saved, own, 1e-8, 1e-8 * abs(own).max(0, initial=0)
        ):
            return "its intervals or distributions differ from this problem's"
    return ""


def _as_computed(
    system: System, signature: dict[str, Any], probe: tuple[np.ndarray, ...], revision: int
) -> System:
    """Give the system that a result was computed for: this one, or this under earlier maps."""
    difference = _difference(system, signature, probe)
    if not difference:
        return system
    if revision < LATEST:
        with suppress(InputError):  # that revision could not map these inputs, so they are others
            inputs = system.inputs.at_revision(revision, _CORRECTED)
            earlier = dataclasses.replace(system, inputs=inputs)
            if not _difference(earlier, signature, probe):
                return earlier
    raise InputError(f"{difference}. Give the problem that it was computed for.")


def _stored_key(words: jax.Array) -> jax.Array:
    """Rebuild a key, whatever JAX's default generator is now. Four words are of the rbg kind."""
    return key_of(words) if words.shape == (2,) else jax.random.wrap_key_data(words, impl="rbg")


def _read(archive: zipfile.ZipFile, system: System) -> Record:
    document, references = json.loads(archive.read("result.json")), _references(system)
    if (version := document["bqfpf result"]) > FORMAT:
        raise InputError(f"it has format {version}, from a later bqfpf. Upgrade.")

    def decode(thing: Any) -> Any:
        match thing:
            case list():
                return tuple(map(decode, thing))
            case {"is": name}:
                return references[name]
            case {"kind": kind, "fields": fields}:
                entry = (KINDS | EARLIER_KINDS)[kind]
                return entry.target(**entry.to_code(decode({"dict": fields})))
            case {"partial": parts}:
                function, arguments, keywords = decode(parts)
                return partial(function, *arguments, **_entry_of(function).to_code(keywords))
            case {"dict": items}:
                return {name: decode(value) for name, value in items.items()}
            case {"key": data}:
                return _stored_key(decode(data))
            case {"array": name}:
                with archive.open(f"{name}.npy") as file:
                    return np.lib.format.read_array(file, allow_pickle=False)[()]
            case {"float": text}:
                return float(text)
        return thing

    revision = document.get("revision of the maps", FIRST)
    computed = _as_computed(system, document["problem"], decode(document["inputs"]), revision)
    references |= _references(computed)
    record = decode(document["record"])
    estimator = jax.device_put(record.findings.estimator)
    return dataclasses.replace(
        record, findings=dataclasses.replace(record.findings, estimator=estimator)
    )
