import math
from dataclasses import dataclass

import pytest
import torch
from flying import CPU, mission
from mission_files import mission_data, refusal

import torch_prstl as prstl
from torch_prstl.models.world import build_world
from torch_prstl.sweeps.config.changes import changed

HOVERS = {"agent.speed": None, "agent.speeds": [0, 3, 6]}
BOX = {"kind": "box", "x": [40, 60], "y": [10, 20]}


@dataclass
class Climber:
    """Its third coordinate is a height."""

    coordinates: tuple | None = None
    start = (30.0, 10.0, 2.0, 0.0)
    controls = 2

    def step(self, state, control):
        return state + torch.stack([1 + 0 * control, 0 * control, control, 0 * control], -1)


class Unicycle:
    start, controls = (30.0, 10.0, 2.0), 3

    def step(self, state, control):
        heading = state[..., 2] + (control - 1)
        return torch.stack([state[..., 0] + heading.cos(), state[..., 1] + heading.sin(), heading], -1)


def test_a_control_is_a_speed_and_then_a_turn():
    flown = mission(changes=HOVERS)
    assert flown.agent.moves[:4] == ((0, 0), (0, 45), (0, -45), (3, 0))
    x, y, heading = build_world([flown], CPU).advance((torch.zeros(1, 1),) * 3, torch.arange(9)[None])
    assert x[0].tolist() == [0, 0, 0, 3, 3, 3, 6, 6, 6]
    assert heading[0].rad2deg().tolist() == pytest.approx([0, 45, -45] * 3)
    assert not y.any()


def test_speeds_given_as_a_change_take_the_place_of_speed():
    agent = changed(mission_data(), {"mission.agent.speeds": [0, 2]}, {})["agent"]
    assert (agent.get("speed"), agent["speeds"]) == (None, [0, 2])


def test_new_keys_are_written_only_where_they_were_given():
    plain, full = mission().to_dict(), mission("F tom", HOVERS | {"camera.locates": 0}, horizon=7)
    assert not {"horizon", "speeds", "locates"} & {*plain, *plain["agent"], *plain["camera"]}
    assert (mission().horizon, full.horizon) == (9, 7)
    assert prstl.load_mission(full.to_dict()) == full


def test_a_box_is_its_polygon_and_a_mission_of_regions_needs_no_camera():
    flown = mission("F[0,9] b", targets={}, camera=None, regions={"b": BOX})
    (region,) = build_world([flown], CPU).regions
    assert region.distance((torch.tensor([[50.0, 63]]), torch.tensor([[12.0, 24]]))).tolist() == [[-2, 5]]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"agent.speeds": [0, 3]}, "agent.speeds: stands in place of speed"),
        ({"agent.speed": None}, "agent.speed: is missing"),
        (HOVERS | {"agent.speeds": [0]}, "the greatest must be above 0"),
        (HOVERS | {"agent.speeds": [-1, 3]}, "agent.speeds[0]: must be 0 or more"),
        ({"camera": None}, "camera: is missing"),
        ({"camera.locates": True}, "camera.locates: must be a number"),
        ({"regions": {"b": BOX | {"y": [20, 10]}}}, "regions.b.y: must be [low, high]"),
        ({"formula": "F tom"}, "horizon: is missing"),
        ({"formula": "F tom", "horizon": 2.5}, "horizon: must be a whole number"),
        ({"formula": "F[0,9] battery > 1"}, "'battery' is not a coordinate of the agent; it has x, y, heading"),
        ({"formula": "F[0,9] tom > 0.5"}, "distance(tom)"),
        ({"formula": "F[0,9] x"}, "as in x > 0"),
        ({"formula": "F[0,9] distance(tim) > 3"}, "did you mean 'tom'"),
        ({"formula": "F[0,9] distance(tom) = 3"}, "compare it with < or >"),
        ({"agent": Climber(("x", "y", "z", "battery"))}, "name one `heading`"),
        ({"agent": Climber(("x", "y"))}, "coordinates must be 4 different names"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, cause):
    assert cause in refusal(mission_data(changes))


def test_a_third_coordinate_is_read_as_a_heading_in_silence_only_if_it_acts_as_one(caplog):
    for agent, fov in ((Unicycle(), 60), (Climber(4), 360), (Climber(("x", "y", "z", "heading")), 60)):
        mission(changes={"camera.fov_deg": fov}, agent=agent)
    assert not caplog.text
    mission(agent=Climber())
    assert "third coordinate of Climber as a heading" in caplog.text


@pytest.mark.parametrize(
    ("names", "fov", "seen"), [("z heading", 60, [1, 0]), ("yaw z", 60, [0, 1]), ("z w", 360, [1, 1])]
)
def test_the_camera_looks_along_the_coordinate_named_heading(names, fov, seen):
    flown = mission(changes={"camera.fov_deg": fov}, agent=Climber(("x", "y", *names.split())))
    agent = torch.tensor([0, 0, math.pi, 0])[:, None, None].unbind()
    assert (
        build_world([flown], CPU).detection(agent, (torch.tensor([[5.0, -5]]), torch.zeros(1, 2))) > 0
    ).tolist() == [seen]
