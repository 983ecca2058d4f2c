"""Probabilistic Signal Temporal Logic on PyTorch. These names and `envs.MissionEnv` are the public interface."""

from torch_prstl.inputs.errors import MissionError
from torch_prstl.interface.batch import simulate
from torch_prstl.interface.flights import Flights
from torch_prstl.interface.pilot import Pilot
from torch_prstl.interface.stored import load_run, load_sweep
from torch_prstl.interface.sweep import run_sweep
from torch_prstl.logic.formula import (
    Always,
    And,
    Constant,
    Eventually,
    Formula,
    FormulaError,
    Historically,
    Implies,
    Minimise,
    Name,
    Not,
    Once,
    Or,
    Predicate,
    Threshold,
    Until,
)
from torch_prstl.logic.parser import parse
from torch_prstl.logic.semantics import probability
from torch_prstl.logic.verdicts import verdict
from torch_prstl.mission.loading import load_mission
from torch_prstl.simulation.route import route_probability

__all__ = [
    "Always",
    "And",
    "Constant",
    "Eventually",
    "Flights",
    "Formula",
    "FormulaError",
    "Historically",
    "Implies",
    "Minimise",
    "MissionError",
    "Name",
    "Not",
    "Once",
    "Or",
    "Pilot",
    "Predicate",
    "Threshold",
    "Until",
    "load_mission",
    "load_run",
    "load_sweep",
    "parse",
    "probability",
    "route_probability",
    "run_sweep",
    "simulate",
    "verdict",
]
