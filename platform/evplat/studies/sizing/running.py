"""`size`: its arguments, and the checks that come before any run."""

from contextlib import closing
from pathlib import Path

from evplat.case.loading import CaseSource, load_case
from evplat.errors import InputError, blame
from evplat.results.study import SizingStudy, file_names
from evplat.simulation.loop import Simulation
from evplat.simulation.running import Progress
from evplat.strategy.registry import Registry
from evplat.studies.runner import Runner
from evplat.studies.sizing.assembly import assemble
from evplat.studies.sizing.equipment import Equipment
from evplat.studies.sizing.stages import Stages

_USUAL_JOBS = 40


def size(
    case: CaseSource,
    *,
    aggregator: str | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> SizingStudy:
    """Find the equipment of least yearly cost, and prove it under the case's own strategy.

    `aggregator` names the site, if several have a `sizing` table. The other arguments are as for
    `compare`.
    """

    def report(done: int, total: int) -> None:
        if progress:  # how long the search takes is not known ahead
            before = len(runner.outcomes)
            progress(before + done, max(before + total + 1, _USUAL_JOBS))

    case, runner = load_case(case), Runner(out, jobs, scheduler, report)
    runner.check(file_names(SizingStudy))
    with blame(case.path), closing(runner):
        equipment = Equipment(case, aggregator)
        _check_inputs(equipment)
        study = assemble(Stages(equipment, runner).findings(), runner.reused)
    if out is not None:
        study.save(out)
    return study


def _check_inputs(equipment: Equipment) -> None:
    """Bad input is refused here, once, and is no failure of a run."""
    Simulation(equipment.case, Registry(), {})
    building_kw, connection = equipment.premises[0].max(), equipment.items.get("connection_kw")
    if connection and building_kw > connection.most:
        raise InputError(
            f"{equipment.key}.sizing.connection.max_kw: the building alone takes up to "
            f"{building_kw:,.6g} kW. Raise the limit, or check the unit"
        )
