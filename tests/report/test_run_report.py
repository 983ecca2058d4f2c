"""Every figure that a plain run shows, against a value worked out here from the same episodes' raw traces."""

import contextlib
import io
import itertools
import json
import math
import statistics
from collections import Counter
from types import SimpleNamespace

import naive
import numpy as np
import pyproj
import pytest
import torch
from flying import circle, fly
from PIL import Image
from running import (
    MISSION,
    column,
    config,
    curve,
    events,
    facts,
    hparams,
    keep_figures,
    keep_moments,
    resume,
    rows,
    run,
    summary,
    wilson,
)

import torch_prstl as prstl
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.report.pictures import charts
from torch_prstl.report.replay import ROUTE_FIGURES, appraise, episode_facts
from torch_prstl.simulation.logbook import Logbook
from torch_prstl.sweeps.config.study import Cell

EPISODES, STEPS = 24, 6
PLACES = {(25, 22): 0.6, (22, 37): 0.4}
PARTS = ["G[0,1] F[0,3] tom", "G[0,1] F[0,3] jerry", "G[0,5] !pond"]
SECTIONS = {
    "formula": "G[0,1] (F[0,3] tom & F[0,3] jerry) & G[0,5] !pond",
    "origin": {"lat": 51.1, "lon": -2.7, "altitude": 80},
    "camera": MISSION["camera"] | {"false_alarm": 0.05},
    "regions": {"pond": circle(50, 10)},
    "targets": {
        name: {
            "prior": {
                "kind": "mixture",
                "parts": [{"weight": w, "mean": list(at), "std": 1e-3} for at, w in PLACES.items()],
            }
        }
        for name in ("tom", "jerry")
    },
}


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    folder, printed = tmp_path_factory.mktemp("run") / "out", io.StringIO()
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(printed):
        figures, moments = keep_figures(patch, charts), keep_moments(patch)
        assert run(folder, f"episodes={EPISODES}", "export=true", **SECTIONS) == 0
    flights = fly(prstl.load_mission(MISSION | SECTIONS), "paper", EPISODES, particles=32, record=[0])
    board = events(folder / "tensorboard")
    return SimpleNamespace(
        folder=folder,
        facts=facts(printed.getvalue()),
        chart=figures[0],
        moments=moments[0],
        flights=flights,
        board=board,
    )


def broken_parts(flights, episode, time):
    """Those that fail even if all goes well after `time`."""
    tom, jerry = ([*seen[: time + 1], *[1] * STEPS][:STEPS] for seen in flights.seen[episode, 0].int().tolist())
    signals = {"tom": tom, "jerry": jerry, "pond": flights.touched[episode, 0].int().tolist()}
    return [part for part in PARTS if not naive.value(prstl.parse(part), signals, 0)]


def failures(flights):
    """For each episode, the first step at which a part is broken and those parts; or None."""
    steps = ([(t, parts) for t in range(STEPS) if (parts := broken_parts(flights, k, t))] for k in range(EPISODES))
    return [each[0] if each else None for each in steps]


def done_steps(flights, formula):
    found = []
    for episode, end in enumerate(flights.steps.tolist()):
        values = torch.cat([flights.seen[episode, 0], flights.touched[episode]])[:, : end + 1].int().tolist()
        found.append(naive.done_step(prstl.parse(formula), dict(zip(("tom", "jerry", "pond"), values, strict=True))))
    return found


def first_sightings(flights, target):
    return [seen.index(True) if any(seen) else -1 for seen in flights.seen[:, 0, target].tolist()]


def share_by_step(steps):
    return [np.mean([0 <= step <= time for step in steps]) for time in range(STEPS)]


def test_each_episode_says_when_it_was_done_and_saw_each_target(ran):
    done, file = done_steps(ran.flights, SECTIONS["formula"]), ran.folder / "episodes.csv"
    assert len(set(done)) > 2
    assert column(file, "done_step") == done == prstl.load_run(ran.folder).done_steps.tolist()
    assert column(file, "first_sighting_jerry") == first_sightings(ran.flights, 1)
    for name, steps in {"done_step": done, "first_sighting_tom": first_sightings(ran.flights, 0)}.items():
        reached = [step for step in steps if step >= 0]
        p10, p50, p90 = np.percentile(reached, [10, 50, 90], method="inverted_cdf")
        expected = {"share": len(reached) / EPISODES, "p10": p10, "p50": p50, "p90": p90}
        assert summary(ran.folder)[name] == pytest.approx(expected)


def timing_text(timing):
    return "in {share:.1%} of episodes; of those, 10% by step {p10}, half by {p50}, 90% by {p90}".format_map(timing)


def test_each_episode_has_its_verdict_and_its_cause(ran):
    table, expected = rows(ran.folder / "episodes.csv"), failures(ran.flights)
    assert [int(row["episode"]) for row in table] == list(range(EPISODES))
    assert [row["success"] == "1" for row in table] == [failure is None for failure in expected]
    causes = [(str(failure[0]), "; ".join(failure[1])) if failure else ("", "") for failure in expected]
    assert [(row["failed_step"], row["failed_part"]) for row in table] == causes
    assert [int(row["steps"]) for row in table] == [failure[0] if failure else 5 for failure in expected]
    assert len(set(causes)) >= 4
    for name in ("plans", "candidates", "recoveries", "true_success"):
        assert column(ran.folder / "episodes.csv", name) == getattr(ran.flights, name).tolist()


def test_the_summary_and_the_closing_table(ran):
    found, expected = summary(ran.folder), failures(ran.flights)
    wins, true_wins = expected.count(None), int(ran.flights.true_success.sum())
    steps = [failure[0] if failure else 5 for failure in expected]
    assert 0 < true_wins < wins < EPISODES
    assert (found["episodes"], found["success_rate"], found["true_success_rate"]) == (24, wins / 24, true_wins / 24)
    assert found["success_interval"] == pytest.approx(wilson(wins, EPISODES))
    assert found["true_success_interval"] == pytest.approx(wilson(true_wins, EPISODES))
    assert found["mean_steps"] == pytest.approx(np.mean(steps))
    assert (found["plans"], found["candidates"], found["recoveries"]) == (sum(steps), ran.flights.candidates.sum(), 0)
    assert found["plans_per_second"] == pytest.approx(sum(steps) / found["seconds"])
    assert found["planning_seconds"] == pytest.approx(sum(curve(ran.board, "progress/planning_seconds")), rel=1e-5)
    assert 0 == found["compile_seconds"] < found["planning_seconds"] < found["seconds"]
    assert (found["compiled"], found["format_version"], found["device"]) == (False, 2, "cpu")
    causes = Counter(part for failure in filter(None, expected) for part in failure[1]).most_common()
    assert list(found["failed_parts"].items()) == causes

    def with_interval(count):
        return ["{:.3f} ({:.3f} to {:.3f})".format(count / EPISODES, *wilson(count, EPISODES))]

    assert found["pictured"] == {"episode": 0, "success": False, "steps": steps[0]} | dict.fromkeys(ROUTE_FIGURES)
    assert ran.facts == {
        "done": [timing_text(found["done_step"])],
        "first seen": [f"{name}: {timing_text(found[f'first_sighting_{name}'])}" for name in ("tom", "jerry")],
        "episodes": ["24"],
        "success (95% interval)": with_interval(wins),
        "without false alarms": with_interval(true_wins),
        "score": [
            f"{ran.flights.satisfaction[:, 0].mean():.3f} at step 0; calibration error {found['calibration_error']:.3f}"
        ],
        "failed by": [f"{count} × {part}" for part, count in causes],
        "time to finish": [f"{np.mean(steps):.1f} steps on average"],
        "planning time": [f"{found['planning_seconds']:.2f} s on cpu, not compiled"],
        "plans": [f"{sum(steps)}, or {found['plans_per_second']:,.0f} a second"],
        "candidates scored": [f"{found['candidates']:,}"],
        "episode 0": [f"{'failed' if expected[0] else 'succeeded'} at step {steps[0]}"],
        "its route, flown blind": ["not judged, since the failure cut it short; check=true judges a whole route"],
        "exported": ["route.plan, route.waypoints, route.geojson, route.kml"],
        "route ends": ["in the air; return_home=true lands it"],
        "folder": [str(ran.folder)],
    }


def report_chance(pose, place):
    dx, dy = place[0] - pose[0], place[1] - pose[1]
    in_view = math.hypot(dx, dy) <= 20 and abs(math.remainder(math.atan2(dy, dx) - pose[2], math.tau)) <= math.pi / 6
    return 1 - 0.95 * (1 - 0.6 * math.exp(-(dx * dx + dy * dy) / 800) * in_view)


def test_a_route_is_judged_by_the_truth_and_by_the_papers_product(ran):
    number, mission = int(ran.flights.success.int().argmax()), prstl.load_mission(MISSION | SECTIONS)
    cell, end = Cell(mission, PlannerSettings("paper"), 1, 0, 32, (), False), int(ran.flights.steps[number])
    pictured = appraise(cell, number, Logbook.of(ran.flights, number), torch.device("cpu"))
    poses = ran.flights.poses[number, : end + 1, 0].tolist()
    looks = {place: np.array([report_chance(pose, place) for pose in poses] + [0] * (5 - end)) for place in PLACES}
    truth = score = 1
    for name, part in zip(("tom", "jerry"), map(prstl.parse, PARTS), strict=False):
        holding = [seen for seen in itertools.product([0, 1], repeat=STEPS) if naive.value(part, {name: seen}, 0)]
        truth *= sum(w * np.where(holding, looks[at], 1 - looks[at]).prod(1).sum() for at, w in PLACES.items())
        score *= naive.value(part, {name: sum(w * looks[at] for at, w in PLACES.items())}, 0)
    error = math.sqrt(truth * (1 - truth) / 20_000)
    assert abs(truth - score) > 10 * error
    assert pictured["route_probability"] == pytest.approx(truth, abs=4 * error)
    assert pictured["route_standard_error"] == pytest.approx(error, rel=0.03)
    assert pictured["paper_score"] == pytest.approx(score, abs=4 * error)
    assert (pictured["episode"], pictured["success"], pictured["steps"]) == (number, True, end)
    assert episode_facts(pictured, mission)["its route, flown blind"] == (
        f"true probability {pictured['route_probability']:.3f} ± {pictured['route_standard_error']:.3f}, "
        f"paper's score {pictured['paper_score']:.3f}"
    )


def test_tensorboards_curves(ran):
    flights, found = ran.flights, summary(ran.folder)
    scores, won, done = flights.satisfaction.numpy(), flights.success.numpy(), done_steps(flights, SECTIONS["formula"])
    expected = {
        "satisfaction/successes": scores[won].mean(0),
        "satisfaction/failures": scores[~won].mean(0),
        "done/mission": share_by_step(done),
        "done/part_1.1": share_by_step(done_steps(flights, PARTS[0])),
        "done/part_1.2": share_by_step(done_steps(flights, PARTS[1])),
        "done/part_2": share_by_step(done_steps(flights, PARTS[2])),
        "first_sighting/tom": share_by_step(first_sightings(flights, 0)),
        "first_sighting/jerry": share_by_step(first_sightings(flights, 1)),
        "Result/success_rate": [found["success_rate"]],
        "Result/success_rate_low": found["success_interval"][:1],
        "Result/success_rate_high": found["success_interval"][1:],
        "Result/time_to_done_p50": [statistics.median_low(step for step in done if step >= 0)],
        "Result/total_episodes": [EPISODES],
        "satisfaction/mean": scores.mean(0),
        "satisfaction/std": scores.std(0),
        **{f"satisfaction/episode_{number}": scores[number] for number in range(4)},
        "conjunct/1: G[0,1] (F[0,3] tom & F[0,3] jerry)": flights.conjuncts[:, 0].mean(0),
        f"conjunct/1.1: {PARTS[0]}": flights.parts[:, 0].mean(0),
        f"conjunct/1.2: {PARTS[1]}": flights.parts[:, 1].mean(0),
        f"conjunct/2: {PARTS[2]}": flights.conjuncts[:, 1].mean(0),
        "belief_spread/tom": flights.spread[:, 0].mean(0),
        "belief_spread/jerry": flights.spread[:, 1].mean(0),
        "progress/finished": [np.mean(flights.steps.numpy() <= time) for time in range(STEPS)],
        "summary/success_rate": [found["success_rate"]],
        "summary/success_low": found["success_interval"][:1],
        "summary/success_high": found["success_interval"][1:],
        "summary/time_to_finish": [found["mean_steps"]],
        "summary/calibration_error": [found["calibration_error"]],
    }
    assert set(ran.board.Tags()["scalars"]) == {*expected, "progress/planning_seconds", "calibration/success_by_score"}
    for tag, values in expected.items():
        assert curve(ran.board, tag) == pytest.approx(np.asarray(values), abs=1e-5), tag
    settings = hparams(ran.folder / "tensorboard")
    assert (settings["episodes"].number_value, settings["planner"].string_value) == (EPISODES, "paper")


def test_scores_are_set_against_outcomes_for_the_steps_before_each_verdict(ran):
    flights, bins = ran.flights, {}
    for scores, steps, success in zip(flights.satisfaction.tolist(), flights.steps, flights.success, strict=True):
        for score in scores[:steps]:
            bins.setdefault(min(int(10 * score), 9), []).append((score, float(success)))
    means = np.array([np.mean(bins[at], 0) for at in sorted(bins)])
    error = np.average(abs(means[:, 0] - means[:, 1]), weights=[len(bins[at]) for at in sorted(bins)])
    assert len(bins) > 3
    assert summary(ran.folder)["calibration_error"] == pytest.approx(error)
    points = [(point.step, point.value) for point in ran.board.Scalars("calibration/success_by_score")]
    np.testing.assert_allclose(points, np.c_[(100 * means[:, 0]).astype(int), means[:, 1]], atol=1e-6)
    chart = ran.board.Images("calibration/chart")[0].encoded_image_string
    assert chart == (ran.folder / "calibration.png").read_bytes()


def test_the_chart_shows_the_mean_its_spread_and_single_episodes(ran):
    scores, won, (axes, shares) = ran.flights.satisfaction.numpy(), ran.flights.success.numpy(), ran.chart.axes
    lines = [*scores[:4], scores.mean(0), scores[won].mean(0), scores[~won].mean(0)]
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], lines, atol=1e-5)
    assert shares.lines[0].get_ydata() == pytest.approx(share_by_step(done_steps(ran.flights, SECTIONS["formula"])))
    band = axes.collections[0].get_paths()[0].vertices
    for time, (mean, std) in enumerate(zip(scores.mean(0), scores.std(0), strict=True)):
        heights = band[band[:, 0] == time, 1]
        assert (heights.min(), heights.max()) == pytest.approx((max(mean - std, 0), min(mean + std, 1)), abs=1e-5)
    assert axes.get_ylim() == pytest.approx((0, 1), abs=0.05)
    assert (
        ran.board.Images("satisfaction/chart")[0].encoded_image_string == (ran.folder / "satisfaction.png").read_bytes()
    )


def test_the_pictures_are_of_episode_0(ran):
    flights, end = ran.flights, int(ran.flights.steps[0])
    assert len(ran.moments) == end + 1
    for time, (moment, frame) in enumerate(zip(ran.moments, flights.frames[0], strict=True)):
        np.testing.assert_array_equal(moment.poses, flights.poses[0, : time + 1])
        np.testing.assert_array_equal(moment.seen, flights.seen[0, ..., : time + 1])
        for name in ("targets", "particles", "weights", "candidates"):
            np.testing.assert_array_equal(getattr(moment, name), getattr(frame, name))
    assert all(min(math.dist(target, place) for place in PLACES) < 0.01 for target in ran.moments[0].targets)
    np.testing.assert_allclose(ran.moments[0].candidates[0][0, :2], flights.poses[0, :2, 0, :2])
    assert ran.moments[1].caption == f"episode 0, t = 1: satisfaction {flights.satisfaction[0, 1]:.2f}"
    assert ran.moments[-1].caption.endswith("success" if flights.success[0] else "failure")
    animation = ran.board.Images("episode/animation")[0].encoded_image_string
    assert animation == (ran.folder / "episode.gif").read_bytes()
    assert Image.open(io.BytesIO(animation)).n_frames == end + 1
    assert [image.step for image in ran.board.Images("episode/steps")] == list(range(end + 1))


def test_the_exported_route_is_the_one_flown_while_nothing_is_seen(ran):
    pilot = prstl.Pilot(MISSION | SECTIONS, "paper", particles=32)
    poses = [(10, 10, math.pi / 4)]
    for _ in range(STEPS - 1):
        x, y, heading = poses[-1]
        turn = (0, 45, -45)[pilot.step(poses[-1], {"tom": False, "jerry": False})]
        poses.append((x + 6 * math.cos(heading), y + 6 * math.sin(heading), heading + math.radians(turn)))
    route = np.array(poses)[:, :2]
    assert np.abs(route - route[:, ::-1]).max() > 5
    plan, line = (json.loads((ran.folder / name).read_text()) for name in ("route.plan", "route.geojson"))
    waypoints = np.loadtxt(ran.folder / "route.waypoints", skiprows=3)
    frame = pyproj.Proj(proj="aeqd", ellps="WGS84", lat_0=51.1, lon_0=-2.7)
    for lon_lat in (
        [item["params"][5:3:-1] for item in plan["mission"]["items"] if item["command"] == 16],
        line["features"][0]["geometry"]["coordinates"],
        waypoints[waypoints[:, 3] == 16][:, [9, 8]],
    ):
        np.testing.assert_allclose(np.transpose(frame(*np.transpose(lon_lat))), route, atol=0.01)


def test_the_stored_config_is_resolved(ran):
    stored = config(ran.folder)
    assert prstl.load_mission(stored.pop("mission")) == prstl.load_mission(MISSION | SECTIONS)
    assert stored == {
        "planner": {"name": "paper", "beams": 10, "lookahead": None},
        **{"episodes": EPISODES, "seed": 0, "particles": 32, "ignore": [], "compile": False},
        **{"device": "cpu", "allow_code": False, "export": True, "return_home": False},
    }


def test_reports_written_again_from_the_store_are_the_same(ran, capsys):
    names = ("summary.json", "episodes.csv", "episode.png", "episode.gif", "satisfaction.png")
    before = [(ran.folder / name).read_bytes() for name in names]
    assert resume(ran.folder, "export=true") == 0
    assert [(ran.folder / name).read_bytes() for name in names] == before
    assert capsys.readouterr().err == "24 of 24 episodes are in this folder already.\n"
