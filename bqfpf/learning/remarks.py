"""What the runs have shown of g, as sentences for a summary."""

from collections.abc import Iterator, Sequence

import numpy as np

from bqfpf.gp.component import IMMATERIAL, WELL_MEASURED
from bqfpf.gp.derivatives import differentiated_inputs
from bqfpf.gp.pieces import Pieces
from bqfpf.gp.subspace import MOST_DIRECTIONS
from bqfpf.gp.training import Model
from bqfpf.learning.response import ResponseModel
from bqfpf.learning.shared import SharedModel
from bqfpf.learning.surrogate import Surrogate

IN_THE_UNIT_OF_G = "in the unit of g"


def remarks(surrogate: Surrogate, names: Sequence[str]) -> list[str]:
    models, subjects = surrogate.models, [f"Mode {name}" for name in names]
    if len(models) == 1 or surrogate.is_reduced:
        models, subjects = models[-1:], ["g"]
    found = [*_of_gradients(surrogate), *surrogate.notes]
    for subject, model in zip(subjects, models, strict=True):
        if isinstance(model, SharedModel):
            found.append(
                f"All {len(model.outputs.slopes):,} outputs were learned, with one kernel."
            )
        elif model.assumptions.is_robust:
            found += [f"{subject} {remark}." for remark in _of_response(model)]
    if unanswered := int(np.isnan(surrogate.runs.responses).any(axis=1).sum()):
        probes = int(surrogate.runs.is_probe.sum())
        found.append(f"Of {probes} probes {unanswered} gave no answer, and did not count as safe.")
    return found


def _of_gradients(surrogate: Surrogate) -> Iterator[str]:
    gradients = surrogate.runs.gradients
    if not surrogate.takes_gradients or gradients is None:
        return
    if not surrogate.uses_gradients:
        why = "were zero, NaN or missing where they were needed"
        if any(model.main.with_gradients.models for model in surrogate.models):
            why = "explained the runs worse than its values alone did"
        yield f"The gradients of g {why}, so it was learned without them."
        return
    sentence, inputs = "It learned from gradients too", surrogate.inputs.whole or surrogate.inputs
    if surrogate.is_reduced:
        gradients = np.asarray(surrogate.models[-1].runs.gradients)[:, None]
    gradients = np.where(inputs.continuous, gradients, np.nan)
    known = differentiated_inputs(inputs, gradients.reshape(-1, len(inputs.varies)))
    if missing := inputs.dimension - known.sum():
        sentence += f", which held no derivative by {missing} of the {inputs.dimension} inputs"
    if lacking := (~np.isfinite(gradients[:, :, known]).all(axis=(1, 2))).sum():
        sentence += f"; in {lacking} of {len(gradients)} runs they were NaN or missing"
    yield f"{sentence}."


def _of_response(model: ResponseModel) -> Iterator[str]:
    best, step = model.main.best, model.step(model.runs.responses[model.in_main])
    seen = model.main.taken(model.observe(model.runs).rows(model.in_main))
    if step:
        yield f"is rounded to steps of {step:.3g}"
    if isinstance(best, Model) and model.main.uses_gradients:
        yield from _of_directions(best)
    yield from _of_noise(model, bool(step), bool(seen.located.any()))
    yield from _of_pieces(best) if isinstance(best, Pieces) else _of_form(best)
    if by_sign := int((~seen.located).sum()):
        yield f"is known by its sign alone in {by_sign} of {len(seen.low)} runs"
    if count := len(model.regions):
        places = "a place" if count == 1 else f"{count} places"
        yield f"failed in {places} where that was not predicted, from which it was followed"


def _of_directions(model: Model) -> Iterator[str]:
    inputs, directions = model.runs.inputs.dimension, int(model.layout.varies.sum())
    if inputs <= MOST_DIRECTIONS:
        return
    remark = f"was learned along {directions} direction{'s' * (directions > 1)}"
    remark += f" among its {inputs:,} inputs"
    if (remainder := model.layout.remainder / model.component.slope) > IMMATERIAL:
        remark += (
            f"; the others scatter it by about {remainder:.2g} of its slope, which counts in the "
            "estimate and in its error"
        )
    yield remark


def _of_noise(model: ResponseModel, is_rounded: bool, has_values: bool) -> Iterator[str]:
    mode, best, given = model.main.mode, model.main.best, model.assumptions.noise
    noisiest = max(mode.components[: mode.pieces], key=lambda one: float(one.noise / one.slope))
    remainder = best.layout.remainder if isinstance(best, Model) else 0.0
    noise = max(float(noisiest.noise) ** 2 - remainder**2, 0.0) ** 0.5
    # A few runs' misfit can pass for slight noise, so that is named once it is well measured.
    least = IMMATERIAL * (0.1 if is_rounded or noisiest.noise_error < WELL_MEASURED else 10)
    if given:
        verb, size = "has", f"{given:g}, as given"
    elif noise > least * noisiest.slope:
        verb = "is taken to have" if is_rounded else "has"
        size = f"about {noise:.2g}" if has_values else "an unknown size"
    else:
        return
    kind = f" (a standard deviation, {IN_THE_UNIT_OF_G})" * bool(given or has_values)
    yield f"{verb} noise of {size}{kind}, which counts as part of it"


def _of_pieces(pieces: Pieces) -> Iterator[str]:
    if len(pieces.experts) == 1:
        yield "jumps to a region where it gives no margin"
    else:
        joint = "a jump" if pieces.switches else "kinks"
        yield f"has {len(pieces.experts)} smooth pieces, with {joint} between them"


def _of_form(model: Model) -> Iterator[str]:
    form = model.choice.form
    if form.warp and form.warp.sides:
        yield "has a jump or a kink at zero"
    if form.ridge:
        yield f"curves mostly along two directions among its {model.runs.inputs.dimension} inputs"
