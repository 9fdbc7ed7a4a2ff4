"""The report of a study: what it holds, in which order, and the same facts as data."""

import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from bqfpf.analysis.design_point import DesignPoint
from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.driver.solver_outputs import Outputs
from bqfpf.report import evidence, model, summary
from bqfpf.report.answer import answer
from bqfpf.report.context import Context
from bqfpf.report.failure import failure_data, failure_sections
from bqfpf.report.layout import Section, plain
from bqfpf.report.modes import mode_sections
from bqfpf.report.optimum import Optimum
from bqfpf.report.page import Chapter, Page, Part, Picture, write_page
from bqfpf.report.record import Record, versions
from bqfpf.report.result import Result
from bqfpf.simulators.system import System

_CAPTIONS = {
    "bounds": "The gap between the bounds comes from what is not known of the inputs. The short "
    "bars are the error of the computation.",
    "curve": "The bands are the error of the computation. curve.csv holds the numbers.",
    "shares": "Several outputs may fail together, so the shares need not add up to the whole.",
    "inputs": "The inputs as p-boxes. If the intervals hold, each distribution is in its band.",
    "importance": "Which random inputs bring the failure about.",
    "measure": "How far the upper bound could fall if one parameter were known exactly.",
    "sobol": "Which parameters the result varies with, over all that the intervals allow.",
    "components": "How the result moves with each parameter, averaged over the others.",
    "pairs": "What two parameters do together, beyond what each does alone.",
    "response": "Bounds on the distribution function of g.",
    "path": "The designs that were tried, over the worst-case failure probability.",
    "tradeoff": "What a stricter or a looser target would cost. Only the star has been checked.",
    "predictions": "Each prediction was made from the runs before it alone.",
    "convergence": "How the result settled.",
}


class Document:
    def __init__(self, result: Result | Optimum, context: Context, seed: int) -> None:
        self.result, self.context, self.seed = result, context, seed
        self.date = datetime.date.today().isoformat()
        self.record = result._record if isinstance(result, Result) else None
        self.figures: dict[str, Path] = {}

    @property
    def _model(self) -> tuple[System, tuple[str, ...]]:
        """The system, and the names of its modes."""
        if isinstance(self.result, Result):
            return self.result._record.system, self.result._record.modes
        return self.result._search.system, self.result._search.runner.mode_names

    @cached_property
    def _design_points(self) -> list[DesignPoint] | str:
        """Or why there are none. A result must not be lost for want of them."""
        if self.record is None or self.record.findings.scale != "probability":
            return ""
        try:
            return self.record.worst_design_points(self.context.characteristic)
        except (InputError, SimulatorError) as error:
            return f"The design points could not be found: {error}"

    @cached_property
    def _outputs(self) -> list[Outputs]:
        """The solver's own, at each of the design points."""
        if self.record is None or isinstance(points := self._design_points, str):
            return []
        return self.record.outputs_at(points)

    def as_dict(self) -> dict[str, Any]:
        context, system, points = self.context, self._model[0], self._design_points
        facts = {
            "title": context.title,
            "author": context.author,
            "date": self.date,
            "seed": self.seed,
            "versions": versions(),
            "criterion": context.criterion,
            "unit": context.margin_unit,
            "on_error": system.on_error,
            "solver": model.solver_data(system),
            "inputs": {
                name: {key.replace(" ", "_"): text for key, text in facts.items()}
                for name, facts in model.input_data(system, context).items()
            },
            "files": [file._asdict() for file in context.files],
        }
        if self.record is not None:
            found = None if isinstance(points, str) else failure_data(points, self._outputs)
            facts["design_points"] = found
            facts["runs"] = evidence.run_data(self.record)
        return self.result.to_dict() | plain(facts)

    def write(self, folder: Path, warnings: list[str]) -> None:
        """The page, and beside it its figures and its runs."""
        result, record, context = self.result, self.record, self.context
        self.figures = {name: folder / f"{name}.png" for name in result.plot(folder)}
        cautions = [] if result.converged else [result.message]
        if record is None:
            assert isinstance(result, Optimum)
            sentence, verdict = result.answer, "passes" if result.converged else "undecided"
            opening: list[Part] = [*result._sections()[1:], *self._pictures("path", "tradeoff")]
            chapters = [Chapter("", opening), *self._what_was_analysed()]
            proof: list[Part] = [
                result._sections()[0]._replace(title=""),
                *self._pictures("convergence"),
            ]
        else:
            evidence.write_run_table(record, folder / "runs.csv")
            cautions = [record.shortfall] * (not record.converged) + record.cautions
            sentence = answer(record)
            has_verdict = record.max_pf is not None and not record.is_curve_alone
            verdict = record.verdict(record.max_pf) if record.max_pf and has_verdict else ""
            if record.stations is not None:
                record.stations.curve().to_csv(folder / "curve.csv")
            chapters, proof = self._findings(record), self._evidence(record)
        chapters.append(Chapter("Evidence", [*proof, *self._origin()]))
        heading = context.title, context.author, self.date
        page = Page(*heading, sentence, verdict, [*cautions, *warnings], chapters)
        write_page(folder / "report.html", page)

    def _pictures(self, *names: str) -> list[Picture]:
        return [Picture(self.figures[n], _CAPTIONS[n]) for n in names if n in self.figures]

    def _what_was_analysed(self) -> list[Chapter]:
        (system, modes), context = self._model, self.context
        quantity = self.record.quantity if self.record else "Pf"
        unit = [f"g is in {context.margin_unit}."] * bool(context.margin_unit)
        text = model.criterion_text(system, modes, quantity)
        criterion = Section(text=text, code=context.criterion, notes=unit)
        inputs, *parameters = model.input_sections(system, context)
        if self.record and not system.box.design.any():
            parameters = []  # they stand under what to measure
        return [
            Chapter("Failure criterion" if quantity == "Pf" else "Response", [criterion]),
            Chapter("Solver", model.solver_sections(system)),
            Chapter("Inputs", [inputs._replace(title=""), *parameters, *self._pictures("inputs")]),
        ]

    def _findings(self, record: Record) -> list[Chapter]:
        points = self._design_points
        if isinstance(points, str):
            failure = [Section(text=points)] * bool(points)
        else:
            failure = failure_sections(record, points, self._outputs, self.context)
        bounds = summary.bounds_sections(record, self.context)
        worth = summary.measuring_sections(record, self.context)
        parameters = summary.parameter_sections(record, self.context)
        measuring: list[Part] = [
            *(section._replace(title="") for section in worth),
            *self._pictures("measure"),
            *parameters,
            *self._pictures("sobol", "components", "pairs"),
        ]
        return [
            Chapter("", [*self._pictures("bounds", "curve"), *bounds]),
            *self._what_was_analysed(),
            Chapter(
                "How it fails",
                [*failure, *mode_sections(record), *self._pictures("shares", "importance")],
            ),
            Chapter("Distribution of g", self._pictures("response")),
            Chapter("What to measure", measuring),
        ]

    def _evidence(self, record: Record) -> list[Part]:
        message = self.context.with_margin_unit(record.message)
        parts: list[Part] = [
            Section(text=f"{record.method} made {summary.cost(record)}.", notes=[message]),
            *self._pictures("convergence"),
        ]
        if (found := evidence.outcomes(record)) is None:
            return parts
        if text := evidence.prediction_text(found):
            parts += [Section("Runs that it had not seen", text), *self._pictures("predictions")]
        points, first = self._design_points, []
        if points and not isinstance(points, str):
            first = sorted(points[0].importance, key=points[0].importance.__getitem__, reverse=True)
        return [*parts, evidence.run_section(record, found, self.context, first)]

    def _origin(self) -> list[Section]:
        made = ", ".join(f"{name} {version}" for name, version in versions().items())
        rows = [["file", "role", "SHA-256"], *map(list, self.context.files)]
        text = f"Computed on {self.date} with seed {self.seed}, by {made}."
        return [Section("Files and versions", text, rows if self.context.files else ())]
