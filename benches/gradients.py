"""Run every contender on every workload, and check that they agree."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benches import agreement
from benches.array_models import ALL_WORKLOADS
from benches.cases import Case, make_case
from benches.peers import CONTENDERS, launch
from benches.peers.exchange import Outcome, read_outcome, write_case
from benches.report import Results


def measure(
    workloads: Sequence[str], contenders: Sequence[str], steps: int, timeout: float
) -> Results:
    results = {}
    for workload in workloads:
        case = make_case(ALL_WORKLOADS[workload], steps)
        names = [name for name in contenders if workload in CONTENDERS[name].workloads]
        results[workload] = {name: _run(name, case, timeout) for name in names}
        agreement.check(case, results[workload])
    return results


def _run(name: str, case: Case, timeout: float) -> Outcome:
    print(f"{case.workload.name}: {name}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        write_case(Path(folder), case)
        try:
            launch.run(CONTENDERS[name], folder, timeout=timeout)
        except launch.OutOfTimeError as error:
            raise launch.LaunchError(f"{error}; raise --timeout") from error
        return read_outcome(Path(folder))
