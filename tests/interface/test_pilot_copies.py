import copy
import pickle

import pytest
from features import everything, pair
from flying import fly

import torch_prstl as prstl

pytestmark = pytest.mark.usefixtures("unchecked_shapes")


@pytest.mark.parametrize(("flown", "planner"), [(everything, "tour"), (everything, "paper"), (pair, "tour")])
def test_a_copied_or_pickled_pilot_flies_on_as_the_first_does(flown, planner):
    flown = flown()
    flights, pilots = fly(flown, planner, 2, 32), [prstl.Pilot(flown, planner, 2, 32)]
    for now in range(int(flights.steps.max())):
        seen = {name: flown.as_shown(flights.seen[:, :, at, now], 1) for at, name in enumerate(flown.targets)}
        pose = flown.as_shown(flights.poses[:, now], 1)
        first, *others = [(one.step(pose, seen).tolist(), one.probability.tolist()) for one in pilots]
        assert others == [first] * (2 if now else 0)
        pilots += [] if now else [copy.deepcopy(pilots[0]), pickle.loads(pickle.dumps(pilots[0]))]
    assert len(pilots) == 3
