"""Whether the processes that are about to share a sweep have all asked for the same one."""

import hashlib
import json
import os
import textwrap

from replijax._core.errors import InputError
from replijax.run.plan import Plan
from replijax.run.team import Team


def check_same_call(team: Team, plan: Plan, store: object) -> None:
    """Refuse, in every process, calls whose chunks would not add up to one result."""
    if team.size == 1:
        return
    first, *others = team.gather(_described(plan, store))
    for index, other in enumerate(others, 1):
        for name in first | other:
            if first.get(name) != other.get(name):
                here, there = (textwrap.shorten(str(it.get(name)), 80) for it in (first, other))
                raise InputError(
                    f"the processes made different calls: {name} is {here} in process 0 and "
                    f"{there} in process {index}; make the same call in each, or pass "
                    "distributed=False"
                )


def _described(plan: Plan, store: object) -> dict[str, object]:
    """All that the chunks depend on, by the name that an error gives it."""
    attributes = plan.attributes()
    described: dict[str, object] = {f"the {it}": attributes[it] for it in ("game", "population")}
    described["the list of axes"] = list(plan.grid.axes)
    for name, (_, values) in plan.coordinates().items():
        checksum = hashlib.sha256(values.tobytes()).hexdigest()[:12]
        span = f"{len(values):,} values from {values[0]} to {values[-1]}"
        described[f"the axis {name}"] = f"{span} (checksum {checksum})"
    groups = {"parameters": "the parameter ", "settings": "", "versions": "the version of "}
    for group, prefix in groups.items():
        described |= {prefix + name: it for name, it in json.loads(str(attributes[group])).items()}
    digests = [population._digest for population in plan.grid.static_populations()]
    is_name = store is None or isinstance(store, str | os.PathLike)
    return described | {
        "the hash of your own code": " ".join([*digests, plan.observers.digest]),
        "the shape of a chunk": plan.chunks.shape,
        "the store": str(store) if is_name else f"a {type(store).__name__}",
    }
