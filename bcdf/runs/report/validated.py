"""The report of a validation: the run's own page with the findings in it, or a page for a what-if."""

from bcdf.engine.base import Engine
from bcdf.events import Emit
from bcdf.models.cdo import validation_exhibits as shown
from bcdf.models.cdo.what_if import origin, what_if_exhibits
from bcdf.models.exhibits import Exhibits, Text
from bcdf.runs.report.page import guarded, render, report_file
from bcdf.runs.results import Result
from bcdf.runs.subject import Subject


def validated_report(subject: Subject, validation: Result, engine: Engine, emit: Emit) -> dict[str, bytes]:
    model = subject.model
    if subject.is_result and subject.result is not None:
        extra = Exhibits(
            "", figures=[shown.key_figure(validation)], topics=[shown.validation_topic(validation)]
        )
        return report_file(model, subject.result, emit, extra)

    def page() -> bytes:
        exhibits = what_if_exhibits(model, subject.structure, validation, engine)
        return render(exhibits, shown.status(validation), [Text(origin(validation), "quiet")], validation)

    return guarded(page, emit)
