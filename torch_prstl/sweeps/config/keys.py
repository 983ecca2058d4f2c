"""The config's keys. Settings can change a result, and can be swept; options say where to fly and what to write."""

from torch_prstl.inputs.errors import suggest
from torch_prstl.mission.schema import Mission

SETTINGS = (
    "mission",
    "planner",
    "planner.beams",
    "planner.lookahead",
    "episodes",
    "seed",
    "particles",
    "ignore",
    "compile",
)
COUNTS = ("episodes", "seed", "particles", "planner.beams", "planner.lookahead", "mission.horizon", "mission.team_size")
OPTIONS = ("device", "allow_code", "check", "export", "return_home", "replay", "cell", "baseline", "shards", "shard")
KEYS = (*SETTINGS, "sweep", "require", *OPTIONS)


def is_setting(key: str) -> bool:
    return key in SETTINGS or key.startswith(("mission.", "planner."))


def is_planner_argument(key: str) -> bool:
    """Whether the key can only be for a planner of the user's own."""
    return key.startswith("planner.") and key not in SETTINGS


def suggest_key(key: str, known: tuple[str, ...]) -> str:
    return f"did you mean 'mission.{key}'?" if key.split(".")[0] in Mission.model_fields else suggest(key, known)
