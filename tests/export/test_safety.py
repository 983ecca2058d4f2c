"""What is forbidden follows from the formula's meaning, and a route that breaks it is not written to be flown."""

import json
from itertools import pairwise, product

import naive
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from mission_files import ORIGIN, SITE, local, mission_data
from running import contents, resume, run, summary

import torch_prstl as prstl
from torch_prstl.export.autopilot import route_files
from torch_prstl.inputs.cautions import gathered
from torch_prstl.logic import safety
from torch_prstl.logic.terms import letter_of, truths

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

REGIONS = {
    "tower": {"kind": "circle", "center": [50, 50], "radius": 12},
    "goal": {"kind": "circle", "center": [50, 90], "radius": 6},
    "pond": {"kind": "circle", "center": [900, 900], "radius": 7},
    "field": {"kind": "box", "x": [45, 55], "y": [0, 55]},
}
THROUGH = [(50, y) for y in range(10, 91, 10)]  # in the tower at steps 3 to 6, and at the goal at step 8
ROUND = [(50, 10), (50, 20), (60, 30), (70, 40), (70, 50), (70, 60), (60, 70), (50, 80), (50, 90)]


def export(formula, *routes, return_home=False, **sections):
    """The files and the warnings. Several routes are those of alpha and bravo."""
    data = mission_data(**SITE | {"formula": formula, "horizon": 12, "regions": REGIONS} | sections)
    if routes[1:]:
        data["agents"] = dict.fromkeys(("alpha", "bravo"), data.pop("agent"))
    mission = prstl.load_mission(data)
    with gathered() as warnings:
        return route_files(mission, np.array(routes, dtype=float).swapaxes(0, 1), return_home), warnings


def shown(files, kind="exclusion", stem="route"):
    features = json.loads(files[f"{stem}.geojson"])["features"]
    rings = [one["geometry"]["coordinates"][0] for one in features if one["properties"]["name"] == kind]
    assert files[f"{stem}.kml"].count(f"<name>{kind}</name>") == len(rings)
    return [shapely.Polygon(local(np.array(ring)[:, ::-1])) for ring in rings]


def centres(shapes):
    return [(round(shape.centroid.x), round(shape.centroid.y)) for shape in shapes]


def waypoints(files, stem="route"):
    items = json.loads(files[f"{stem}.plan"])["mission"]["items"]
    return local([item["params"][4:6] for item in items if item["command"] == 16])


KEEP_OUT = [
    "G !tower",
    "!tower U[0,30] goal",
    "!tower U tom",
    "G (tower -> false)",
    "F (goal & H !tower)",
    "F[0,12] (goal & !O[0,12] tower)",
    "G H[2,2] !tower",
    "G[9,9] O[6,6] !tower",
    "Pmin [F tower]",
    "Pmin [!goal U tower]",
    "P<0.1 [F tower]",
    "P>=0.9 [G !tower]",
    "F[0,2] G !tower",
    "G F[1,1] !tower",
    "F[0,2] (tom & G !tower)",
    "G (tower -> O pond)",
    "G (tower -> tom)",
    "G (tower -> goal) & G (tower -> !goal)",
    "G !tower | F[0,1] pond",
    "F[0,1] pond & G !tower",
    "G (tom & !tower)",
    "G false & G !tower",
]


@pytest.mark.parametrize("formula", KEEP_OUT)
def test_a_route_through_the_tower_is_only_to_be_looked_at(formula):
    files, (warning, *_) = export(formula, THROUGH)
    assert list(files) == ["route.geojson", "route.kml"] and (50, 50) in centres(shown(files))
    assert warning.startswith("NOT SAFE TO FLY") and "the route meets the forbidden region tower at step 3" in warning
    assert all("route (not safe to fly)" in text for text in files.values())


@pytest.mark.parametrize("formula", KEEP_OUT)
def test_a_route_round_the_tower_has_it_in_its_fence_and_comes_home_round_it(formula):
    files, _ = export(formula, ROUND, return_home=True)
    assert 12 in [one["circle"]["radius"] for one in json.loads(files["route.plan"])["geoFence"]["circles"]]
    assert shapely.LineString(waypoints(files)).distance(shapely.Point(50, 50)) > 19


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("G y < 65", "`y < 65` is false for the route at step 6, which breaks `G (y < 65)`"),
        ("G !(y >= 65)", "`y >= 65` is true for the route at step 6"),
        ("y < 65 U goal", "`y < 65` is false for the route at step 6"),
        ("y < 5 U goal", "`y < 5` is false for the route at step 0"),
        ("G distance(tower) > 10", "`distance(tower) <= 10` is true for the route at step 2"),
        ("G field", "the route is outside the region field at step 6"),
        ("field U (goal & F pond)", "the route is outside the region field at step 6"),
        ("F (goal & H field)", "the route is outside the region field at step 6"),
        ("F[0,2] G field", "the route is outside the region field at step 6"),
        ("G F[1,1] field", "the route is outside the region field at step 6"),
        ("G (field | pond)", "at step 6, which breaks `G (field | pond)`"),
        ("G F[0,2] !tower", "tower at step 5"),
        ("G !tower & G !goal", "tower at step 3, which breaks `G !tower`, the route meets the forbidden region goal"),
    ],
)
def test_every_kind_of_breach_is_named(formula, cause):
    files, (warning, *_) = export(formula, THROUGH)
    assert len(files) == 2 and cause in warning


def test_a_region_that_was_left_is_shown_as_an_inclusion():
    assert [round(shape.area) for shape in shown(export("G field", THROUGH)[0], "inclusion")] == [550]


@pytest.mark.parametrize(
    "missed",
    ["F[0,7] goal", "F[0,5] (x > 60)", "!pond U[0,5] goal", "F[0,3] G[0,2] goal", "G (tower -> F[0,1] goal)"],
)
def test_a_safe_route_that_misses_a_goal_is_written_with_a_warning(missed):
    files, warnings = export(f"({missed}) & F tom & G !pond", THROUGH)
    assert len(files) == 4 and centres(shown(files)) == [(900, 900)]
    assert warnings[0] == f"the exported route is safe, but cannot complete the mission: it fails `{missed}`"


@pytest.mark.parametrize("formula", ["F[0,8] goal", "F[0,3] tom", "G tom", "G !tom", "F tower | G !pond", "F pond"])
def test_a_route_that_may_yet_succeed_has_no_warning(formula):
    files, warnings = export(formula, THROUGH)
    assert (len(files), warnings) == (4, [])


def test_what_a_sighting_would_forbid_is_a_warning():
    files, (warning,) = export("G (tom -> G !tower)", THROUGH)
    assert len(files) == 4 and "cannot react" in warning and "tower at step 3" in warning


def test_a_window_that_opens_after_the_routes_end_is_fenced():
    assert centres(shown(export("G[11,12] !tower", ROUND)[0])) == [(50, 50)]


def test_a_predicate_on_a_coordinate_that_was_not_given_is_refused():
    with pytest.raises(ValueError, match="whole states"):
        export("G heading_deg < 100", THROUGH)


def test_a_constraint_on_one_drone_binds_only_that_one():
    files, _ = export("!tower@bravo U goal@bravo", THROUGH, ROUND)
    assert [centres(shown(files, stem=f"route_{name}")) for name in ("alpha", "bravo")] == [[], [(50, 50)]]
    assert len(files) == 8


@pytest.mark.parametrize("formula", ["!tower@bravo U goal", "!tower U goal"])
def test_a_breach_by_one_drone_grounds_the_team(formula):
    files, (warning,) = export(formula, ROUND, THROUGH)
    assert not any(name.endswith((".plan", ".waypoints")) for name in files)
    assert ": bravo meets the forbidden region tower at step 3" in warning


@pytest.mark.parametrize(("separation", "count"), [(4, 8), (4.1, 4)])
def test_the_separation_is_kept_between_steps_too(separation, count):
    files, (warning,) = export("F tom", [(0, 0), (10, 0), (20, 0)], [(30, 4), (20, 4), (10, 4)], separation=separation)
    assert len(files) == count
    assert ("alpha and bravo are closer than the separation of 4.1 m at step 2" in warning) == (count == 4)


BOWED = [(0, 0), (20, 0.015), (40, 0)]  # straight enough to be merged


@pytest.mark.parametrize(("formula", "count"), [("G x < 99", 2), ("G[1,1] y > 0.01", 3), ("F[0,2] y > 0.01", 3)])
def test_merging_changes_nothing_that_the_formula_reads(formula, count):
    assert len(waypoints(export(formula, BOWED)[0])) == count


def test_merging_keeps_the_time_at_which_a_region_is_met():
    uneven = [(0, 0), (100, 0), (200.9, 0), (301.8, 0)]  # at an even speed, step 1 would end at 100.6
    assert waypoints(export("G[0,1] x < 100.3", uneven, step_seconds=1)[0])[1, 0] == pytest.approx(100, abs=0.01)


def test_merging_keeps_the_separation():
    files, _ = export("F tom", BOWED, [(0, -20), (20, -4.99), (40, -20)], separation=5)
    assert len(waypoints(files, "route_alpha")) == 3


@pytest.mark.slow
def test_a_thousand_regions_over_thousands_of_steps(unchecked_shapes):
    regions = {f"r{k}": {"kind": "circle", "center": [k, 500], "radius": 0.4} for k in range(1000)}
    route = [(999, y / 4) for y in range(2001)]
    files, (warning,) = export(f"!({' | '.join(regions)}) U tom", route, regions=regions, horizon=3000)
    assert files["route.kml"].count("<name>exclusion") == 1000 and "region r999 at step 1999" in warning


@pytest.mark.usefixtures("without_pictures")
def test_a_run_that_cannot_avoid_the_tower_takes_away_an_earlier_export(tmp_path, capsys, monkeypatch):
    agent = {"start": {"x": 50, "y": 30, "heading_deg": 90}, "speed": 6, "turns_deg": [0, 10, -10]}
    folder, mission = tmp_path / "out", {"formula": "!tower U[0,12] goal", "agent": agent, "regions": REGIONS}
    with monkeypatch.context() as patch:  # as a version that wrote such routes
        patch.setattr("torch_prstl.report.run.route_files", lambda *_: {"route.plan": "a", "route.waypoints": "b"})
        assert run(folder, "export=true", "planner=tour", origin=ORIGIN, **mission) == 0
    (folder / "route.plan").write_text("edited")
    assert resume(folder, "export=true") == 0
    assert sorted(file.name for file in folder.glob("route.*")) == ["route.geojson", "route.kml"]
    assert contents(folder / "kept") == {folder / "kept/route.plan": b"edited"}
    assert "forbidden region tower at step 2" in summary(folder)["warnings"][-1]
    assert "nothing to fly, since the route is not safe" in capsys.readouterr().out


# Random formulas, beside a search through every continuation of the route

HORIZON = 3
STRIPS = {"a": shapely.box(10, -50, 30, 50), "b": shapely.box(-50, 10, 50, 31)}
PLACES = st.sampled_from([(0, 0), (0, 0), (1, 2), (20, 0), (0, 20), (20, 20)])


def polarities(node, sign=True):
    if isinstance(node, prstl.Name):
        return {(node.name, sign)}
    flips = isinstance(node, prstl.Not) or (isinstance(node, prstl.Threshold) and not node.admits(1.0))
    signs = [not sign, sign] if isinstance(node, prstl.Implies) else [sign != flips] * len(node.children)
    return set().union(*map(polarities, node.children, signs))


@settings(max_examples=300)
@given(
    naive.formulas(widest=3, unbounded=True),
    st.booleans(),
    st.lists(PLACES, min_size=HORIZON + 1, max_size=HORIZON + 1),
)
def test_any_formula_is_judged_as_a_search_of_all_traces_judges_it(formula, minimises, route):
    def holds(trace):
        return naive.value(formula, dict(zip(STRIPS, zip(*trace, strict=True), strict=True)), 0) != minimises

    def can_hold(start):
        steps = product(product((0, 1), repeat=2), repeat=HORIZON + 1 - len(start))
        return any(holds([*start, *rest]) for rest in steps)

    def decides(at, step):
        """Whether the formula can hold if this region is not met at this step, and cannot if it is."""
        without, within = ([*trace[:step], (*trace[step][:at], met, *trace[step][at + 1 :])] for met in (0, 1))
        return can_hold(without) and not can_hold(within)

    legs = [shapely.MultiPoint(leg).convex_hull for leg in pairwise([route[0], *route])]
    trace = [tuple(int(strip.intersects(leg)) for strip in STRIPS.values()) for leg in legs]
    regions = {name: {"kind": "polygon", "points": list(strip.exterior.coords)} for name, strip in STRIPS.items()}
    files, warnings = export(prstl.Minimise(formula) if minimises else formula, route, regions=regions, horizon=HORIZON)
    is_flyable, is_warned = "route.plan" in files, any("cannot complete" in warning for warning in warnings)
    assert (is_flyable and not is_warned) == holds(trace)

    # Progression finds every such step unless a name has both polarities, where it would take a search like this one.
    signs = polarities(formula)
    is_exact, fenced = len(signs) == len(dict(signs)), [round(shape.area) for shape in shown(files)]
    for at, strip in enumerate(STRIPS.values()):
        steps = [step for step in range(HORIZON + 1) if decides(at, step)]
        is_met, is_breached = any(letter[at] for letter in trace), any(trace[step][at] for step in steps)
        if is_exact and is_breached:
            assert not is_flyable and strip.area in fenced
        elif is_exact and steps and not is_met:
            assert strip.area in fenced
        elif holds(trace) and (is_met or not steps):
            assert strip.area not in fenced


@settings(max_examples=150)
@given(
    naive.formulas(widest=12, unbounded=True, leaves=4),
    st.lists(st.tuples(st.sets(st.integers(0, 1)), st.integers(1, 25)), min_size=1, max_size=3),
)
def test_skipping_the_steps_at_which_nothing_changes_loses_nothing(formula, stretches):
    letters = [letter_of(true, 2) for true, length in stretches for _ in range(length)]
    arguments = formula, ("a", "b"), letters, 3 * truths([0, 1]), truths([0]) << 1
    skipping = safety.check_safety(*arguments)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(safety._Monitor, "steady_until", lambda self, term, time: time + 1)
        assert safety.check_safety(*arguments) == skipping
