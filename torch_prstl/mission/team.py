"""The entries of `agents`."""

from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator, PrivateAttr

from torch_prstl.inputs.errors import KeyProblem
from torch_prstl.inputs.fields import Section, whole
from torch_prstl.inputs.limits import MAX_HORIZON
from torch_prstl.mission.custom import Custom
from torch_prstl.mission.vehicle import READ_AGENT, Agent, AnyCamera


class Drone(Section):
    """An agent's keys, or a `model` object, and beside them these."""

    camera: AnyCamera = None  # in place of the mission's
    drops_out: Annotated[int, whole("steps", 1, MAX_HORIZON)] | None = None  # the first step without it
    sparse_keys: ClassVar[tuple[str, ...]] = ("camera", "drops_out")
    _agent: Agent | Custom = PrivateAttr()

    @property
    def agent(self) -> Agent | Custom:
        return self._agent

    def to_dict(self) -> dict[str, Any]:
        agent = self._agent.to_dict()
        return (agent if isinstance(agent, dict) else {"model": agent}) | super().to_dict()

    def identity(self) -> dict[str, Any]:
        return self._agent.identity() | super().identity()


def _drone(data: object, info: Any) -> Drone:
    own = {}
    if isinstance(data, dict):
        own = {key: value for key, value in data.items() if key in Drone.model_fields}
        data = {key: value for key, value in data.items() if key not in own}
        if "model" in data and "_target_" not in data:
            for key in data.keys() - {"model"}:
                raise KeyProblem(key, "cannot stand beside model, which is the whole agent")
            data = data["model"]
    agent, drone = READ_AGENT(data, info), Drone.model_validate(own, context=info.context)
    drone._agent = agent
    return drone


AnyDrone = Annotated[Drone, PlainValidator(_drone)]
