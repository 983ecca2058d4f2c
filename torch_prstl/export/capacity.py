"""What autopilots can store, and a fence that is made to fit."""

from torch_prstl.export.fence import Fence, Route
from torch_prstl.export.simplify import simplified
from torch_prstl.inputs.cautions import warn

# ArduCopter with 16 kB of storage keeps 9,758 bytes of 15-byte items; PX4's is its default build's.
MOST_ITEMS = {"ArduPilot": 650, "PX4": 500}
# ArduCopter's fence has 560 bytes: 5 of its own, 13 for a circle, and 2 for a polygon with 8 for each corner.
_ARDUPILOT_FENCE_BYTES = 560 - 5
_PX4_FENCE_ITEMS = 63  # corners and circles; older versions spend the 64th on a count
# The ground that simplifying adds stays the first of these from the route, in metres, if that makes the fence fit.
_MARGINS = (10.0, 2.0, 0.1)


def warn_of_items(name: str, count: int) -> None:
    if over := [f"{autopilot} ({most})" for autopilot, most in MOST_ITEMS.items() if count > most]:
        warn(
            f"{name} has {count:,} mission items, more than is stored by {' or '.join(over)} on common boards; "
            "take fewer and longer steps, or fly it in parts"
        )


def fitted(name: str, fence: Fence, route: Route) -> Fence:
    """The same fence if it fits, or if it cannot be made to."""
    circles, corners = len(fence.circles), sum(len(outline.corners) for outline in fence.outlines)
    room = {
        "ArduPilot": (_ARDUPILOT_FENCE_BYTES - 13 * circles - 2 * len(fence.outlines)) // 8,
        "PX4": _PX4_FENCE_ITEMS - circles,
    }
    if not (over := " or ".join(autopilot for autopilot, most in room.items() if corners > most)):
        return fence
    problem = f"the fence of {name} has {corners:,} corners and {circles:,} circles, more than is stored by {over}"
    outlines, most = fence.outlines, min(room.values())
    for margin in _MARGINS if 3 * len(outlines) <= most else ():
        outlines = simplified(outlines, most, route, margin)
        if sum(len(outline.corners) for outline in outlines) <= most:
            warn(f"{problem}; it is simplified to {most} corners, and forbids more ground than the mission does")
            return Fence(fence.circles, outlines)
    warn(f"{problem}, and cannot be simplified that far; it is written whole, so join or leave out some regions")
    return fence
