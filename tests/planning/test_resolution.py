import pytest
from flying import mission, target

import torch_prstl as prstl
from torch_prstl.planning.resolution import resolution_of

VAST = {"area": {"x": [0, 1000], "y": [0, 1000]}, "camera.fov_deg": 360, "camera.range": 20}


@pytest.mark.parametrize(
    ("name", "particles", "side"), [("surveillance", 1024, None), ("forest", 1024, None), ("lost_person", 65_536, 384)]
)
def test_the_count_of_particles_follows_the_width_of_the_prior_in_views(name, particles, side):
    assert resolution_of(prstl.load_mission(name))[:2] == (particles, side)
    assert prstl.Pilot(name, "random").belief(next(iter(prstl.load_mission(name).targets)))[1].shape == (1, particles)


@pytest.mark.parametrize(("speed", "steady"), [(None, 200), (1, 64), (3, None)])
def test_a_raster_serves_for_as_long_as_its_targets_stay_put(speed, steady):
    resolution = resolution_of(mission("F[0,200] tom", VAST, targets={"tom": target(500, 500, 400, speed)}))
    assert (resolution.particles, resolution.steady) == (16_384, steady)
