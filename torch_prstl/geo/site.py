"""Where and when a mission takes place. Maps and regions are read against it."""

from typing import Annotated

from pydantic import AfterValidator, PlainValidator

from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.fields import Number, Pair, Positive, Section, is_positive, within
from torch_prstl.inputs.times import moment


def _ascending(span: tuple[float, float]) -> tuple[float, float]:
    if not is_positive(span[1] - span[0]):
        raise MissionError(f"must be [low, high] with low below high, not [{span[0]:g}, {span[1]:g}]")
    return span


class Area(Section):
    x: Annotated[Pair, AfterValidator(_ascending)]
    y: Annotated[Pair, AfterValidator(_ascending)]

    def __str__(self) -> str:
        return f"x {self.x[0]:.7g} to {self.x[1]:.7g}, y {self.y[0]:.7g} to {self.y[1]:.7g}"


class Origin(Section):
    """The place on Earth (WGS 84) where x = y = 0."""

    lat: Annotated[float, within("from -90 to 90 degrees", lambda value: abs(value) <= 90)]
    lon: Annotated[
        float,
        within("from -180 to 360 degrees", lambda value: -180 <= value <= 360),
        AfterValidator(lambda value: round(value - 360, 11) if value > 180 else value),
    ]
    altitude: Number | None = None  # of the flight, in metres above take-off; only export needs it


class Site(Section):
    area: Area
    origin: Origin | None = None
    step_seconds: Positive | None = None
    start_time: Annotated[str | float, PlainValidator(moment)] | None = None  # of step 0
