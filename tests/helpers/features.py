"""Small missions that between them reach every kind of graph."""

from flying import box, circle, mission, target
from teams import team

from torch_prstl.mission.loading import conf_folder


def everything(changes=None):
    sections = {
        "targets": {"a": {**target(55, 35, 7, speed=1), "cover": {"share": 0.2, "steps": 3}}, "b": target(40, 55, 7)},
        "regions": {"pole": circle(42, 30, 3), "wall": box(0, 60, 20, 62)},
        "wind": {"steady": [0.5, 0], "gust": 0.1},
    }
    formula = "G[0,3] F[0,9] a & G[0,5] (P=1 [a] -> F[0,8] b) & (!wall U[0,9] b) & P<0.1 [F[0,12] pole]"
    return mission(formula, changes, **sections)


def chase():
    return mission("G[0,2] F[0,12] tom", targets={"tom": target(50, 45, 8, speed=1)})


HIDDEN = {
    "formula": "F[0,9] (b & O distance(a) < 9) & G[0,9] (heading < 3 & distance(pole) > 1)",
    **{"agent.speed": None, "agent.speeds": [0, 6], "camera.locates": 1},
}


def pair():
    """A team with a separation to keep, a shared search and a wall."""
    targets, regions = {"a": target(45, 35, 7, speed=1), "b": target(65, 30, 5)}, {"wall": box(0, 45, 30, 47)}
    return team("F[0,8] a & F[0,8] b & G[0,8] !wall", targets=targets, regions=regions)


def errand(gust=0.2):
    """Regions alone, and so nothing to look for."""
    regions = {"pad": circle(60, 50), "pole": circle(42, 30, 3)}
    return mission("F[0,12] pad & G[0,12] !pole", targets={}, regions=regions, wind={"gust": gust})


def adrift():
    """A target that follows a forecast, in spells of cover, beside one that walks."""
    prior = {"kind": "forecast", "path": conf_folder() / "mission/maps/drift.csv"}
    targets = {"a": target(55, 35, 7, speed=1), "b": {"prior": prior, "cover": {"share": 0.2, "steps": 3}}}
    site = {"origin": {"lat": 49.9997, "lon": -8.0005}, "step_seconds": 2, "start_time": "2026-05-01T06:00Z"}
    return mission("F[0,9] a & G[0,3] F[0,9] b", {"camera.locates": 1}, targets=targets, **site)


MISSIONS = {
    "chase": chase,
    "regions": everything,
    "all_round": lambda: everything({"camera.fov_deg": 360, "camera.false_alarm": 0.02}),
    "predicates": lambda: everything(HIDDEN),
    "errand": errand,
    "team": pair,
    "forecast": adrift,
}
