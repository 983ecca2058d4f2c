import pytest
import torch
from flying import circle, fly, mission, start_pose, target
from teams import team

import torch_prstl as prstl
from torch_prstl.estimation import tracker
from torch_prstl.estimation.histories import representatives_of

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
PEOPLE = {"a": target(45, 40, 8, speed=1), "b": target(25, 50, 8)}


def test_a_leader_is_the_first_row_that_agrees_in_everything():
    generator = torch.Generator().manual_seed(0)
    flags, numbers = (torch.randint(most, (200, 2), generator=generator) for most in (2, 3))
    places = torch.tensor([torch.nan, 1.5, -1.5])[numbers]
    rows = [(*one, *other) for one, other in zip(flags.tolist(), numbers.tolist(), strict=True)]
    assert representatives_of(flags > 0, places).tolist() == [rows.index(row) for row in rows]


@pytest.mark.parametrize(
    "flown",
    [
        mission("F[0,9] a & F[4,12] b", targets=PEOPLE),
        mission("F[0,9] a & G[0,9] distance(b) > 5", {"camera.locates": 2}, targets=PEOPLE),
        team("F[0,9] a & F[0,9] b", targets=PEOPLE),
    ],
)
def test_sharing_changes_no_flight_and_saves_work(flown, monkeypatch):
    filtered, step = [], tracker.filter_step
    monkeypatch.setattr(
        tracker, "filter_step", lambda *given: filtered.append(len(given[1][1].weights)) or step(*given)
    )
    monkeypatch.setattr(tracker, "rows_at_once", lambda *_: 2)
    shared, work = fly(flown, episodes=16, particles=32), sum(filtered)
    monkeypatch.setattr(tracker, "representatives_of", lambda representatives, *_: torch.arange(len(representatives)))
    apart = fly(flown, episodes=16, particles=32)
    for name in ("controls", "satisfaction", "spread", "candidates", "success"):
        assert torch.equal(getattr(shared, name), getattr(apart, name)), name
    assert len(shared.controls.unique(dim=0)) > 2 and work < 0.8 * (sum(filtered) - work)


def test_episodes_that_part_after_their_end_keep_their_belief():
    flown = mission("F[0,9] tom | G[0,9] !pole", targets={"tom": target(35, 25)}, regions={"pole": circle(60, 60)})
    pilot, pose = prstl.Pilot(flown, episodes=2, particles=32), torch.tensor([start_pose(flown)] * 2)
    pilot.step(pose, {"tom": True})
    before = pilot.belief("tom")
    pilot.step(pose + torch.tensor([[0], [1]]), {"tom": False})
    assert pilot.finished.all()
    torch.testing.assert_close(pilot.belief("tom"), before)


def test_every_seed_tries_the_same_pilot():
    flown = mission("F[0,9] a", targets={"a": PEOPLE["a"]})
    flights, pilot = prstl.simulate(flown, episodes=4, particles=16, seed=5), prstl.Pilot(flown, "tour", 4, 16)
    for time in range(9):
        control, is_flown = (
            pilot.step(flights.poses[:, time], {"a": flights.signals["a"][:, time]}),
            time < flights.steps,
        )
        torch.testing.assert_close(pilot.probability[is_flown], flights.scores[is_flown, time], atol=1e-4, rtol=0)
        assert torch.equal(control[is_flown], flights.controls[is_flown, time])
