"""Every constant that changes the default planner's plans. It is internal, and there is one configuration.

`benchmarks/ablations.py` takes the heuristics out in turn. Lengths are in steps of flight unless they say otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch_prstl.runtime.tensors import Static


@dataclass(frozen=True)
class Replanning:
    lookahead: int = 64  # the steps for which a search in flight follows the targets; the first goes twice as far
    unsteady_lookahead: int = 24  # under gusts or pushes no route is safe for good, so it is checked only this far
    recurring_lookahead: int = 16  # a goal that is due again and again is followed this far, or as far as the targets
    gusty_leeway: float = 3.5  # a route survives a drift of so many standard deviations of a gust, besides the leeway
    leeway: float = 0.25  # a route that passes the shield survives a pose this far from its own, or within the margin
    most_disturbance: float = 0.1  # routes allow for errors like those seen so far, up to this standard deviation,
    forgetting: float = 0.9  # of which this share is left a step later
    fewest_unseen: int = 64  # a route is stale once so few of the particles that it was found for are unseen
    least_sighting: float = 1e-3  # a look with a smaller chance is not counted on, so its picture may be lost
    thinning: int = 4  # a search in flight takes one particle in so many,
    fewest_particles: int = 256  # but no fewer than these


@dataclass(frozen=True)
class Searching:
    widening: int = 8  # the first search is so much wider; and so much again if it has regions to reach as well
    pairs_per_beam: int = 12_000_000  # but may evaluate the camera only so often for each of `planner.beams`
    widths: tuple[int, ...] = (80, 640, 5120, 40_960)  # of feasibility searches; the last only before take-off
    most_elements: int = 60_000_000  # these two cap those widths, by memory and by time
    most_beam_steps: int = 8_000_000
    refinements: int = 2  # a feasibility search that ran out of candidates tries again with cells of half the size
    cell: float = 0.5  # poses within a cell of this side are duplicates
    neighbourhood: float = 3.0  # a cell of this side gets only its quota of the beams, if something can block the way
    turns_first: bool = True  # see `fan_out`
    lead: int = 4  # an own agent may have momentum, so it is also steered by where it would be in so many steps
    haste: float = 1e-6  # the worth of a step where values tie; it is well above the value table's rounding
    lingering: float = 16.0  # for that tie-break, the steps that a search is taken to last once it has arrived


@dataclass(frozen=True)
class Constraining:
    rounding: float = 0.004  # the error of a leg through rounding alone, here or in whoever judges the flight
    gusty_steps: int = 4  # gusts add up for so many steps; later plans correct for the rest
    grace: int = 3  # a drone that is carried into the margin needs so many steps to turn away
    wariness: float = 0.5  # what a leg that touches forbidden ground would cost; less as it keeps more margins away
    wall_weight: int = 1000  # entering a forbidden region is this much worse than missing a stay such as `G[20,30] pad`
    most_alternatives: int = 16  # of more ways to meet the deadlines, only what they have in common is kept
    exact_expiry: bool = True  # see `constraints/expiry.py`
    least_budget: float = 1e-4  # stands for a risk bound of 0: the chance of about one particle at one look
    strictness: float = 50.0  # overspending a risk budget by one part in so many costs more than any route can gain


@dataclass(frozen=True)
class Shielding:
    steps: int = 48  # that a check looks ahead
    risk: float = 0.01  # a drone that has drifted replans if its errors could break a constraint with this chance
    prefixes: tuple[int, ...] = (8, 4, 1, 0)  # the steps after which a route may give way to an escape
    imminent: int = 6  # a stay that is broken sooner than this counts as a breach, and later as a missed goal
    least_lasts: int = 3  # a route that was cut so short that it lasts fewer steps is no match for a complete one
    reserve: float = 0.25  # the share of a deadline that is kept for it


@dataclass(frozen=True)
class Abstraction:
    ticks: tuple[int, ...] = (64, 32, 16, 8, 4, 2, 0)  # the values to which a nested clock is rounded, finest first
    most_transitions: int = 160_000  # of one automaton; Python makes about so many in a second
    most_entries: int = 600_000  # joint states times sites; past it, the mission is planned on scenarios
    fully_read: int = 4  # up to so many signals, an automaton's alphabet has every combination of them
    longest_flight: int = 255  # a longer flight between sites counts as this long
    slim: float = 0.1  # if typical flights between sites leave a smaller chance of success than this,
    short: float = 0.7  # a flight may take this share of its typical length,
    luck: float = 0.6  # with this chance, since a pilot can shorten it by how it approaches
    detours: bool = True  # flights go round forbidden regions


@dataclass(frozen=True)
class Calibration:
    beams: int = 24
    most_particles: int = 2048  # unless the mission's prior is wide
    fewest_particles: int = 256
    after_sighting: int = 512  # particles for a belief that a sighting has made narrow
    deepest: int = 128
    negligible: float = 0.01  # a rollout ends when its target is still unseen with this chance
    single_steps: int = 8  # a search's first phases last one step, since one turn matters there; later ones double
    absence: float = 1 / 3  # the share of the horizon for which a target is left alone before a return to it
    longest_stay: int = 24


@dataclass(frozen=True)
class Rollout:
    negligible: float = 0.05  # a route ends when there has been no event with this chance
    landmarks: int = 64  # the particles to which the distance from a belief is measured
    patience: float = 3.0  # the distance over which a particle loses its pull
    stratified: bool = True  # the first search uses stratified noise; see `ParticleRollout`


@dataclass(frozen=True)
class Grid:
    samples: int = 2**20  # of the prior, for the first route
    edge_price: float = 0.6  # the share of a cell's excess that each of its sides on the edge of swept ground costs
    level: float = 0.9  # no route packs its tracks perfectly, so it searches down to this share of Koopman's level
    last_steps: int = 40  # the edge price falls to 0 over these, which have no later use for the strips
    landmarks: int = 256  # the points of the excess to which the agent is drawn,
    nearby: float = 4.0  # from further off than so many times their spacing
    most_tries: int = 8  # first routes at different edge prices, as far as these two limits allow
    steps_of_tries: int = 8000
    most_cells: int = 100_000_000


@dataclass(frozen=True)
class Trusting:
    shortest_window: int = 8  # of a nested search
    long_search: int = 40  # over a longer horizon, reacting to sightings counts for more than exactness about hazards
    most_targets: int = 9  # in all; the table doubles with each
    exact_targets: int = 3  # a longer tour cuts more corners than the table knows of, so a low score is too low
    most_goals: int = 12  # for each drone; with more, local search goes first, and beam searches stay narrow
    most_goal_steps: int = 10_000  # past so many goals times steps, they then see only to the safety parts
    deepest: tuple[int, int] = (3, 5)  # the same two limits, for the alternations of F and G above a region


@dataclass(frozen=True)
class Sampling:
    """How many scenarios a route is judged on. A *pair* is one evaluation of the camera, of one pose and one target."""

    usual: int = 256
    under_bounds: int = 1024  # on risk
    fewest: int = 64
    pairs_per_route: int = 400_000  # past these there are fewer than usual
    held_out: int = 4  # the first route is scored on so many times as many,
    held_out_pairs: int = 4_000_000  # up to these
    first_particles: int = 2048  # the first route's scenarios are drawn from at least so many
    lookahead: int = 256  # a route has at most so many steps,
    lookahead_per_site: int = 16  # or so many for each site
    least_lookahead: int = 64  # nothing stands in for the steps beyond it, so `planner.lookahead` cannot go lower


@dataclass(frozen=True)
class Improving:
    """How long the local search goes on."""

    proposals: int = 3  # in a round, for each of `planner.beams`,
    pairs_per_round: int = 200_000_000  # but fewer past these
    first_rounds: int = 32  # the most before take-off,
    first_pairs: int = 500_000_000  # as far as these allow
    later_rounds: int = 6  # the same two limits in flight
    later_pairs: int = 80_000_000
    restarts: int = 4  # before take-off, so many routes are improved side by side,
    fresh: int = 8  # on new scenarios after so many rounds
    gain: float = 0.01  # in flight, a search goes on while a round gains this much,
    drop: float = 0.8  # or while its chance is below this share
    memory: int = 4  # of the best in so many steps before
    pairs_per_step: int = 2_000_000  # a dearer round is not played at every step,
    sure: float = 0.99  # and nor is one for a route that has this chance without replanning,
    longest_wait: int = 8  # but at least at one step in so many
    guarded: int = 12  # a safety part that a sighting may lift is kept for so many steps


@dataclass(frozen=True)
class Proposing:
    """The share of the proposals, or of their visits, that is of each kind."""

    direct: float = 0.2
    bends: float = 0.25  # the other proposals are detours
    pushes: float = 0.3  # of the bends
    at_once: float = 0.3  # a change begins now,
    at_nearest: float = 0.4  # or where the route comes nearest to its first visit, or else at any step
    backwards: float = 0.1  # of the detours
    stays: float = 0.2  # of the detours end at their last visit
    at_places: float = 0.75  # of the visits; the others are on the path,
    on_path: float = 0.1
    wander: int = 12  # or within so many steps of it
    longest_dwell: int = 48  # the steps of a visit
    goal_weight: float = 0.1  # of a goal that no failure points to,
    target_weight: float = 0.01  # and of such a target
    beyond: float = 1.8  # a visit is within so many times a hidden predicate's distance, which may be one to keep


@dataclass(frozen=True)
class Valuing:
    haste: float = 0.03  # the worth of succeeding at once,
    shared_haste: float = 0.25  # and more beside many other groups
    reaction_steps: float = 1.5  # a warning averts 63% of failures if it leaves these,
    reaction_turn: float = 3.0  # and the time to turn by so many radians
    retry: float = 0.8  # the chance that turning back finds a missed target
    apart: float = 3.0  # reported positions tell twins apart if they differ by so many standard deviations
    least_chance: float = 1e-3  # the score of a route that succeeds in no scenario, unless the mission is lost
    settled: float = 0.9  # from this chance without replanning on, the score needs no rehearsal


@dataclass(frozen=True)
class Routing(Static):
    room: float = 1.2  # that a way keeps from a wall where it can, besides the margin
    most_candidates: int = 192  # for the roadmap's nodes,
    most_nodes: int = 48  # of which so many are kept
    most_corners: int = 12  # of one way


@dataclass(frozen=True)
class Enumerating:
    most_states: int = 512  # of the agent, and of all the targets together
    most_signals: int = 8  # a symbol fits in a byte
    most_entries: int = 250_000_000  # over all steps: the agent's legs × reports × hidden states × automaton states
    samples: int = 1024  # of a model's noise, from each state
    grain: float = 1e-3  # coordinates that differ by less are equal
    apart: float = 6.0  # reported positions are told apart in cells of so many standard deviations
    discount: float = 1 - 1e-5  # for each step, so that sooner is better
    stillness: float = 0.99  # targets that stay as they are with this chance are left to the scenarios,
    share: float = 0.8  # and so is a mission in which the policy gets less than this share of what full sight would


@dataclass(frozen=True)
class Rehearsing:
    episodes: tuple[int, int, int] = (16, 24, 64)  # the fewest that are of use, a first batch, and the most
    work: int = 400_000  # the most episodes × drones × uncertain signals × horizon², where
    table_steps: int = 16  # this stands for one of the two horizons if a lone drone flies by the value table
    noise: float = 2.0  # a correction shrinks by so many times its variance, divided by its square


@dataclass(frozen=True)
class Teams:
    attempts: tuple[int, int] = (24, 6)  # other orders and goal assignments to try: before take-off, and in flight
    quick_widths: int = 2  # an attempt uses so many of `Searching.widths`,
    thorough_attempts: int = 2  # except for so many at the end, which use them all
    assignments: tuple[int, int] = (128, 16)  # partial goal assignments that are kept: before take-off, and in flight
    delay: tuple[float, int] = (1.3, 4)  # a pessimistic attempt expects a mate after delay[0] × estimate + delay[1]
    right_of_way: int = 4  # a drone that has yet to replan keeps so many steps of its old route to itself
    retreats: tuple[int, ...] = (2, 4)  # a route that ends with no clear escape is cut back by so many steps,
    sidestep: int = 6  # or else searched so many steps further, or else to the horizon
    wariness: float = 1e-2  # what a near miss costs, even to a route with nothing left to win
    blind_steps: int = 3  # a camera without a picture for so many steps is not counted on
    landmarks: int = 32  # as `Rollout.landmarks`, for distances that guide the allocation
    deference: float = 0.8  # the share of a particle that is left to a mate who will find it; sooner is still better
    teamwork: float = 1e-4  # what the value table rules out for one drone is still worth this to a coalition
    odds: float = 0.75  # each further drone of a coalition adds this much of one drone's odds to the score,
    most_helpful: int = 4  # up to so many drones


@dataclass(frozen=True)
class Allocating:
    help: float = 0.6  # a further drone on one search counts as this much of an independent try
    load: float = 0.01  # where values tie, an even load decides,
    way: float = 2e-5  # and then the distance to the work
    slim: float = 1e-3  # a drone that the value table gives no chance is still better than none
    unable: int = 20  # the cost of a task that its drone cannot do at all
    gain: tuple[float, float, float] = (0.03, 2e-4, 0.01)  # hysteresis: a share of the cost, and its least and most


@dataclass(frozen=True)
class TourConfig(Static):
    replanning: Replanning = Replanning()
    search: Searching = Searching()
    constraints: Constraining = Constraining()
    shield: Shielding = Shielding()
    abstraction: Abstraction = Abstraction()
    calibration: Calibration = Calibration()
    rollout: Rollout = Rollout()
    grid: Grid = Grid()
    trust: Trusting = Trusting()
    sampling: Sampling = Sampling()
    improving: Improving = Improving()
    proposing: Proposing = Proposing()
    worth: Valuing = Valuing()
    roadmap: Routing = Routing()
    finite: Enumerating = Enumerating()
    rehearsal: Rehearsing = Rehearsing()
    team: Teams = Teams()
    allocation: Allocating = Allocating()

    def changed(self, changes: Mapping[str, Any]) -> "TourConfig":
        """A copy with other values for keys such as `search.widths`."""
        config = self
        for key, value in changes.items():
            section, name = key.split(".")
            config = replace(config, **{section: replace(getattr(config, section), **{name: value})})
        return config
