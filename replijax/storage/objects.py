"""The objects that reading a saved result may build. It builds no others, and runs no file's code.

This module imports JAX, which a result that is only arrays has no need of.
"""

import dataclasses
import json
from typing import Any

from replijax import games, populations
from replijax._core.traced_status import Status
from replijax.games.normal_form import TabulatedNormalForm
from replijax.populations._namespace import parameter_directory
from replijax.results.blocks import declared
from replijax.results.branches import Bifurcation, Branch, CycleBranch
from replijax.results.optimum import Fit, Optimum
from replijax.results.provenance import Recorded
from replijax.results.scan import Scan
from replijax.results.solutions import Equilibrium, FixedPoint, PeriodicOrbit

# Each `result_class` of the table of kinds, and the status that a `FixedPoint` holds.
CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (
        *(Bifurcation, Branch, CycleBranch, Scan),
        *(Equilibrium, FixedPoint, PeriodicOrbit, Optimum, Fit, Status),
    )
}
GAMES: dict[str, Any] = {name: getattr(games, name) for name in games.__all__}
GAMES[TabulatedNormalForm.__name__] = TabulatedNormalForm


def population_from(record: dict) -> object:
    """A built-in model as itself, so that the work can go on, and any other as `Recorded`."""
    extras = ("kind", "strategies", "full_names")
    attributes = {key: it for key, it in record.items() if key not in extras}
    parameters = json.loads(record["parameters"])
    strategies = tuple(record["strategies"])
    is_built_in = record["game"] in GAMES and record["population"] in populations.__all__
    if "sources" in record or not is_built_in:
        return Recorded(strategies, parameters, attributes, record.get("full_names", {}))
    game = GAMES[record["game"]]
    population = getattr(populations, record["population"])
    directory = parameter_directory(population, game)
    fields: dict[str, dict[str, object]] = {"game": {}, "population": {}}
    for name, value in parameters.items():
        owner, spec = directory[name]
        fields[owner][spec.name] = value
    if "strategies" in {field.name for field in dataclasses.fields(game)}:
        fields["game"]["strategies"] = strategies
    if coordinates := declared(record):
        fields["game"]["roles"] = coordinates.space
    return population(game(**fields["game"]), **fields["population"])
