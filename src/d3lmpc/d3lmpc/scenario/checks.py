"""Refuses keys that do not fit a scenario's network or its plant."""

from collections.abc import Iterable

import numpy as np

from d3lmpc.scenario.load import suggestion
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.capabilities import GIVEN_THE_MODEL
from d3lmpc_core.problem.network import Network
from plant_sim.linear import LinearPlant
from plant_sim.plant import SimulatedPlant


def require_known(network: Network, key: str, names: Iterable[str]) -> None:
    for name in names:
        if name not in network.sizes:
            hint = suggestion(name, network.names)
            raise InputError(f"{key}: there is no subsystem {name}; {hint}")


def check_solver(scenario: Scenario, plant: SimulatedPlant | None) -> None:
    solver = scenario.controller.solver
    if solver not in GIVEN_THE_MODEL or plant is None:
        return
    if not isinstance(plant, LinearPlant):
        raise InputError(
            f"controller.solver: {solver} is given a linear model, and a plant of kind "
            f"{scenario.plant.kind} has none; use fast"
        )
    states = np.arange(len(plant.x0))
    sensed = states if plant.sensed is None else plant.sensed
    if solver == "centralized_model":
        sensed = sensed[sensed < len(states)]
    if not np.array_equal(sensed, states):
        keys = "plant.measured" + " and plant.measured_loads" * (solver != "centralized_model")
        raise InputError(
            f"controller.solver: {solver} is given the model, and must measure just its "
            f"states; remove {keys}, or use fast"
        )


def check_hosts(scenario: Scenario, network: Network) -> None:
    placed: dict[str, str] = {}
    for host, names in scenario.hosts.items():
        require_known(network, f"hosts.{host}", names)
        for name in names:
            if name in placed:
                raise InputError(f"hosts: {name} is on both {placed[name]} and {host}")
            placed[name] = host
    for name in network.names:
        if scenario.hosts and name not in placed:
            raise InputError(f"hosts: {name} is on no host")
