"""The constants that change the default planner's plans. They are internal, and there is one configuration.

`benchmarks/ablations.py` takes the heuristics out in turn. Times are in steps, and so are lengths, at the agent's
speed. A *pair* is one evaluation of the camera: one pose against one particle or sampled target.

Two kinds of constant stand elsewhere. `resolution.py`, `travel.py` and `traffic.py` in `planning/` have those that all
planners share. The size of a data structure, such as the grid in `value/detours.py`, is at the top of its module.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch_prstl.runtime.tensors import Static


@dataclass(frozen=True)
class ReplanningConfig:
    """How far a beam search looks, and when its route is replaced. For scenarios see `LocalSearchConfig`."""

    lookahead: int = 64  # how far a search in flight follows the targets; the first goes twice as far
    unsteady_lookahead: int = 24  # how far safety is checked under gusts or pushes, where no route is safe for good
    recurring_lookahead: int = 16  # the least depth to which a goal that is due again and again is followed
    flown_share: float = 0.5  # a route that ends only because the search did is replaced after this share of it
    gusty_leeway: float = 3.5  # the drift that a route survives in gusts, in their standard deviations
    leeway: float = 0.25  # the drift beyond the margin that a route survives, provided that it passes the shield
    most_disturbance: float = 0.1  # the cap on the estimated standard deviation of a step's error
    forgetting: float = 0.9  # the share of that estimate that is left a step later
    fewest_unseen: int = 64  # a route is stale once fewer of the particles that it was found for are unseen
    most_unseen: float = 0.25  # the cap on `fewest_unseen`, as a share of those particles
    least_sighting: float = 1e-3  # a look with a smaller chance is not counted on, so its picture may be lost
    thinning: int = 4  # a search uses the belief's particles divided by this
    fewest_particles: int = 256  # the floor on that number


@dataclass(frozen=True)
class SearchConfig:
    """The beam search."""

    widening: int = 3  # the first search is this many times as wide as `planner.beams`
    widening_for_goals: int = 8  # the same, if the hard constraint has regions to reach
    pairs_per_beam: int = 12_000_000  # the cap on the first search's pairs, for each of `planner.beams`
    widths: tuple[int, ...] = (80, 640, 5120)  # of the feasibility searches, which are tried in turn
    first_widths: tuple[int, ...] = (40_960,)  # further ones, before take-off only
    most_elements: int = 60_000_000  # caps a feasibility search's width by the size of its tensors
    most_beam_steps: int = 8_000_000  # caps its width times its depth
    refinements: int = 2  # how often a feasibility search that runs out of candidates halves `cell`
    cell: float = 0.5  # poses within a cell of this side are duplicates
    neighbourhood: float = 3.0  # a cell of this side gets only its quota of the beams, if something can block the way
    turns_first: bool = True  # see `fan_out`
    lead: int = 4  # an own agent may have momentum, so it is also steered by where it would be this much later
    haste: float = 1e-6  # the cost of a step of waiting, which breaks ties; well above the value table's rounding
    slack: float = 0.1  # the worth of a step to spare before a deadline, as a share of `haste`
    lingering: float = 16.0  # for `haste`, the time that a search is taken to last once it has arrived


@dataclass(frozen=True)
class ConstraintConfig:
    """The hard constraint, and the bounds on risk."""

    rounding: float = 0.004  # the error of a leg through rounding alone, here or in whoever judges the flight
    gusty_steps: int = 4  # the time over which gusts add up; later plans correct for the rest
    grace: int = 3  # the time that a drone needs to turn away, if it is carried into the margin
    wariness: float = 0.5  # the cost of a leg that touches forbidden ground; it falls with the distance, in margins
    wall_weight: int = 1000  # entering a forbidden region is this much worse than missing a stay such as `G[20,30] pad`
    most_alternatives: int = 16  # of more ways to meet the deadlines, only what they have in common is kept
    exact_expiry: bool = True  # see `constraints/expiry.py`
    least_budget: float = 1e-4  # stands for a risk bound of 0: the chance of about one particle at one look
    strictness: float = 50.0  # overspending a risk budget by 1 / `strictness` of it costs more than any route can gain


@dataclass(frozen=True)
class ShieldConfig:
    steps: int = 48  # how far a check looks ahead
    risk: float = 0.01  # a drone that has drifted replans if its errors could break a constraint with this chance
    prefixes: tuple[int, ...] = (8, 4, 1, 0)  # the steps after which a route may give way to an escape
    imminent: int = 6  # a stay that is broken sooner than this counts as a breach, and later as a missed goal
    discount: float = 0.8  # a leg within the margin counts this share of the same leg a step sooner
    least_lasts: int = 3  # a route that was cut so short that it lasts fewer steps is no match for a complete one
    reserve: float = 0.25  # the share of a step's time budget, the `deadline` of `Pilot.step`, that is kept for it


@dataclass(frozen=True)
class AbstractionConfig:
    """The automata and the abstract MDP of the value table."""

    ticks: tuple[int, ...] = (64, 32, 16, 8, 4, 2, 0)  # the number of values that a nested clock keeps; tried in turn
    fewest_ticks: int = 8  # clocks are rounded no further than this merely to make the product fit
    region_ticks: int = 4  # the most for a part that names only regions; with fewer, no part remembers a find
    most_transitions: int = 160_000  # of one automaton; Python makes about this many in a second
    most_entries: int = 600_000  # joint states times sites; past it, the mission is planned on scenarios
    fully_read: int = 4  # with no more signals than this, an automaton's alphabet has every combination of them
    longest_flight: int = 255  # a longer flight between sites counts as this long
    least_event: float = 0.02  # an event that is never likelier at a site is left out there
    slim: float = 0.1  # if typical flights leave a smaller chance of success, the table allows for short ones
    short: float = 0.7  # a short flight's share of the typical length; a pilot gains that by how it approaches
    luck: float = 0.6  # the chance that a flight is short
    detours: bool = True  # flights go round forbidden regions


@dataclass(frozen=True)
class CalibrationConfig:
    """The rollouts that fit the abstract MDP."""

    beams: int = 8
    most_particles: int = 512  # on which a route is measured, unless the prior is wide; it is sought on fewer
    after_sighting: int = 512  # the same, for a belief that a sighting has made narrow
    deepest: int = 128
    negligible: float = 0.01  # a rollout ends once the chance that its target is still unseen falls below this
    single_steps: int = 4  # the phases of a search that last one step, since one turn matters there; later ones double
    absence: float = 1 / 3  # the share of the horizon for which a target is left alone before a return to it
    longest_stay: int = 24  # the depth of the rollout that stays on a target


@dataclass(frozen=True)
class RolloutConfig:
    """The belief along a route, as particles."""

    negligible: float = 0.05  # a route ends once the chance that there has been no event falls below this
    landmarks: int = 64  # the particles to which the distance from a belief is measured
    patience: float = 3.0  # the distance over which a particle loses its pull
    stratified: bool = True  # the first search uses stratified noise; see `ParticleRollout`


@dataclass(frozen=True)
class GridConfig:
    """The belief along a route, as a grid."""

    samples: int = 2**20  # of the prior, for the first route
    edge_price: float = 0.6  # the share of a cell's excess that each of its sides on the edge of swept ground costs
    level: float = 0.9  # no route packs its tracks perfectly, so it searches down to this share of Koopman's level
    last_steps: int = 40  # the edge price falls to 0 over these, which have no later use for the strips
    landmarks: int = 256  # the points of the excess to which the agent is drawn
    nearby: float = 4.0  # a landmark has no pull within this many times the landmarks' spacing
    widening: int = 4  # the first searches are this many times as wide as `planner.beams`
    most_tries: int = 8  # the number of first searches, each at another edge price
    steps_of_tries: int = 8000  # caps that number times their depth
    most_cells: int = 100_000_000  # caps the cells of all their beams


@dataclass(frozen=True)
class TrustConfig:
    """Which missions get a value table; see `trust.py`."""

    shortest_window: int = 8  # of a nested search
    longest_chain: int = 3  # of sightings or regions that must follow one another
    long_search: int = 40  # from this horizon on, a sighting to avoid does not rule out the table
    most_targets: int = 9  # the table doubles with each
    exact_targets: int = 3  # a longer tour cuts more corners than the table knows of, so a low score is too low
    most_goals: int = 12  # for each drone; with more, the constraint `is_large`
    large_nesting: int = 3  # alternations of F and G above a region; with more, the constraint `is_large`
    most_goal_steps: int = 10_000  # goals times the horizon; with more, a large constraint `is_beyond_search`
    most_nesting: int = 5  # as `large_nesting`, for `is_beyond_search`


@dataclass(frozen=True)
class SamplingConfig:
    """How many scenarios a route is judged on, and for how long."""

    usual: int = 256
    under_bounds: int = 1024  # if the formula bounds a risk
    fewest: int = 64
    pairs_per_route: int = 400_000  # there are fewer scenarios than usual where a route would take more pairs
    held_out: int = 4  # the first route is scored on this many times as many fresh scenarios
    held_out_pairs: int = 4_000_000  # caps the pairs of that score
    first_particles: int = 2048  # the fewest from which the first route's scenarios are drawn
    lookahead: int = 256  # the length of a route
    lookahead_per_site: int = 16  # a route with many sites is longer: this much for each
    least_lookahead: int = 64  # the floor on `planner.lookahead`, since nothing stands in for the steps beyond it


@dataclass(frozen=True)
class LocalSearchConfig:
    """How long the local search on scenarios goes on, and when it replans."""

    proposals: int = 3  # in a round, for each of `planner.beams`
    fewest_proposals: int = 6  # in a round
    pairs_per_round: int = 200_000_000  # there are fewer proposals where a round would take more pairs
    steering_pairs: int = 100_000  # the pairs that take as long as one step of steering
    region_pairs: int = 64  # the pairs that take as long as testing one leg against one region
    first_rounds: int = 32  # the most rounds of each restart before take-off
    first_pairs: int = 500_000_000  # caps the pairs of all those rounds
    later_rounds: int = 6  # the most rounds in flight
    later_pairs: int = 80_000_000  # caps the pairs of those rounds
    restarts: int = 4  # the routes that are improved side by side before take-off
    fresh: int = 8  # the rounds after which they get new scenarios
    gain: float = 0.01  # in flight, a search goes on while a round gains this much
    drop: float = 0.8  # it also goes on while its chance is below this share of its recent maximum
    memory: int = 4  # the window of that maximum
    pairs_per_step: int = 2_000_000  # a round of n times as many pairs is played only at every nth step
    sure: float = 0.99  # a route with this chance without replanning is kept for the `longest_wait`
    longest_wait: int = 8  # between two searches on scenarios
    guarded: int = 12  # how far a safety part that a sighting may lift is enforced


@dataclass(frozen=True)
class ProposalConfig:
    """The changes that the local search tries; see `scenarios/proposals.py`. The first eight are shares."""

    direct: float = 0.2  # of the proposals, the direct changes
    bends: float = 0.25  # of the proposals, the bends; the rest are detours
    pushes: float = 0.3  # of the bends, those that push
    at_once: float = 0.3  # of the proposals, those that begin now
    at_nearest: float = 0.4  # of the proposals, those that begin nearest to their first visit; the rest begin anywhere
    backwards: float = 0.1  # of the detours, those that fly a stretch backwards
    stays: float = 0.2  # of the detours, those that end at their last visit
    at_places: float = 0.75  # of the visits, those to a target or a goal
    on_path: float = 0.1  # the share of the visits that are on the path; the rest are near it
    wander: int = 12  # the furthest of those from the path
    longest_dwell: int = 48  # at a visit
    goal_weight: float = 0.1  # of a goal that no failure points to
    target_weight: float = 0.01  # of a target that no failure points to
    beyond: float = 1.8  # a visit is within this many times a hidden predicate's distance, which may be one to keep


@dataclass(frozen=True)
class SteeringConfig:
    """How waypoints become controls; see `scenarios/steering.py`."""

    most_followers: int = 12  # the controls that the second step of the lookahead tries
    reached: float = 0.6  # a waypoint within this distance counts as reached
    heading: float = 0.05  # the weight of a heading's error beside a position's; it aims a hovering drone's camera


@dataclass(frozen=True)
class WorthConfig:
    """What a route is worth on scenarios; see `scenarios/worth.py`."""

    haste: float = 0.03  # the worth of succeeding at once rather than at the route's end
    shared_haste: float = 0.25  # added to that where many other groups could use the time
    reaction_steps: float = 1.5  # a warning averts 63% of failures if it leaves these and the time for `reaction_turn`
    reaction_turn: float = 3.0  # in radians
    retry: float = 0.8  # the chance that turning back finds a missed target
    apart: float = 3.0  # reported positions tell twins apart if they differ by this many standard deviations
    least_chance: float = 1e-3  # the score of a route that succeeds in no scenario, unless the mission is lost
    settled: float = 0.9  # a route with this chance without replanning needs no rehearsal


@dataclass(frozen=True)
class RoadmapConfig(Static):
    """The visibility graph that steers proposals round walls."""

    room: float = 1.2  # that a way keeps from a wall where it can, besides the margin
    most_candidates: int = 192  # the points that are tried as nodes
    most_nodes: int = 48  # those that are kept
    most_corners: int = 12  # of one way


@dataclass(frozen=True)
class FiniteConfig:
    """Dynamic programming on own models with few states."""

    most_states: int = 512  # of the agent, and of all the targets together
    most_signals: int = 8  # a symbol fits in a byte
    most_entries: int = 250_000_000  # over all steps: the agent's legs × reports × hidden states × automaton states
    samples: int = 1024  # of a model's noise, from each state
    grain: float = 1e-3  # coordinates that differ by less are equal
    apart: float = 6.0  # reported positions are told apart in cells of this many standard deviations
    discount: float = 1 - 1e-5  # for each step, so that sooner is better
    stillness: float = 0.99  # targets that stay as they are with this chance are left to the scenarios
    share: float = 0.8  # a policy that gets less than this share of what full sight would is left to them too


@dataclass(frozen=True)
class RehearsalConfig:
    """A *rehearsal* is Monte Carlo policy evaluation before take-off. It corrects a score that is known to be rough."""

    episodes: tuple[int, int, int] = (16, 24, 64)  # the fewest that are of use, a first batch, and the most
    work: int = 400_000  # caps episodes × drones × uncertain signals × horizon²
    table_steps: int = 16  # stands for one of those two horizons if a lone drone flies by the value table
    noise: float = 2.0  # a correction shrinks by this many times its variance, divided by its square


@dataclass(frozen=True)
class TeamConfig:
    """Prioritised planning."""

    attempts: tuple[int, int] = (24, 6)  # other orders and goal assignments to try: before take-off, and in flight
    quick_widths: int = 2  # how many of `SearchConfig.widths` an attempt uses
    thorough_attempts: int = 2  # the further attempts at the end, which use all widths
    assignments: tuple[int, int] = (128, 16)  # partial goal assignments that are kept: before take-off, and in flight
    delay: tuple[float, int] = (1.3, 4)  # a pessimistic attempt expects a mate after delay[0] × estimate + delay[1]
    right_of_way: int = 4  # the steps of its old route that a drone keeps to itself until it has replanned
    retreats: tuple[int, ...] = (2, 4)  # the steps by which a route is cut back if it ends with no clear escape
    sidestep: int = 6  # if that fails, it is searched this much further, and then to the horizon
    escape_room: float = 4.0  # that an escape would like to keep from a mate, in standard deviations of a leg's error
    wariness: float = 1e-2  # what a near miss costs, even to a route with nothing left to win
    blind_steps: int = 3  # a camera without a picture for this long is not counted on
    landmarks: int = 32  # as `RolloutConfig.landmarks`, for distances that guide the allocation
    deference: float = 0.8  # the share of a particle that is left to a mate who will find it; sooner is still better
    teamwork: float = 1e-4  # what the value table rules out for one drone is still worth this to a coalition
    odds: float = 0.75  # each further drone of a coalition adds this much of one drone's odds to the score
    most_helpful: int = 4  # the drones past this number add nothing


@dataclass(frozen=True)
class AllocationConfig:
    """Task allocation."""

    help: float = 0.6  # a further drone on one search counts as this much of an independent try
    load: float = 0.01  # the cost of an uneven load, which breaks ties
    way: float = 2e-5  # the cost of a step to the work, which breaks the remaining ties
    slim: float = 1e-3  # a drone that the value table gives no chance is still better than none
    unable: int = 20  # the cost of a task that its drone cannot do at all
    gain: tuple[float, float, float] = (0.03, 2e-4, 0.01)  # hysteresis: a share of the cost, and its least and most


@dataclass(frozen=True)
class TourConfig(Static):
    replanning: ReplanningConfig = ReplanningConfig()
    search: SearchConfig = SearchConfig()
    constraints: ConstraintConfig = ConstraintConfig()
    shield: ShieldConfig = ShieldConfig()
    abstraction: AbstractionConfig = AbstractionConfig()
    calibration: CalibrationConfig = CalibrationConfig()
    rollout: RolloutConfig = RolloutConfig()
    grid: GridConfig = GridConfig()
    trust: TrustConfig = TrustConfig()
    sampling: SamplingConfig = SamplingConfig()
    local_search: LocalSearchConfig = LocalSearchConfig()
    proposals: ProposalConfig = ProposalConfig()
    steering: SteeringConfig = SteeringConfig()
    worth: WorthConfig = WorthConfig()
    roadmap: RoadmapConfig = RoadmapConfig()
    finite: FiniteConfig = FiniteConfig()
    rehearsal: RehearsalConfig = RehearsalConfig()
    team: TeamConfig = TeamConfig()
    allocation: AllocationConfig = AllocationConfig()

    def changed(self, changes: Mapping[str, Any]) -> "TourConfig":
        """A copy with other values for keys such as `search.widths`."""
        config = self
        for key, value in changes.items():
            section, name = key.split(".")
            config = replace(config, **{section: replace(getattr(config, section), **{name: value})})
        return config
