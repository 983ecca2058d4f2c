"""The coordinate system of a data file, and the way between it and the mission's metres."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.earth import to_local, to_lon_lat
from torch_prstl.geo.site import Origin, Site
from torch_prstl.inputs.errors import MissionError, geo_library, shown

LOCAL = "local"
LON_LAT = "EPSG:4326"
_LON_LAT_ENDINGS = (":4326", "/4326", "CRS84")
_LON_LAT_WKT = re.compile(r'GEOGCS\["(GCS_WGS_1984|WGS 84)",.*PRIMEM\["Greenwich".*UNIT\["[Dd]egree"')  # as in a .prj
_PROBES = 33  # along each side of the area


class Coordinates:
    """`crs` is `local`, or anything that PROJ reads. The first coordinate is always easting or longitude."""

    def __init__(self, crs: str, site: Site) -> None:
        self._site = site
        self._transformer: Any = None
        self.is_local = crs.lower() == LOCAL
        self.in_degrees = not self.is_local
        if self.is_local:
            return
        if site.origin is None:
            raise MissionError("is placed on the Earth, so the mission needs origin: {lat: …, lon: …}, where x = y = 0")
        self._origin = site.origin
        if not (crs.upper().endswith(_LON_LAT_ENDINGS) or _LON_LAT_WKT.match(crs)):
            self._transformer, self.in_degrees = _transformer(crs)

    def to_mission(self, places: Float[np.ndarray, "*place 2"]) -> Float[np.ndarray, "*place 2"]:
        """NaN where a place is not on the Earth."""
        if self.is_local:
            return places
        lon_lat = self._transform(places, "FORWARD")
        return to_local(np.where(np.abs(lon_lat[..., 1:]) <= 90 + 1e-9, lon_lat, np.nan), self._origin)

    def area_images(self) -> list[Float[np.ndarray, "_probe 2"]]:
        """Points all over the mission's area, in this system. Longitudes repeat, so in degrees it has three images."""
        area = self._site.area
        probes = np.stack(np.meshgrid(np.linspace(*area.x, _PROBES), np.linspace(*area.y, _PROBES)), -1).reshape(-1, 2)
        if self.is_local:
            return [probes]
        probes = self._transform(to_lon_lat(probes, self._origin), "INVERSE")
        probes = probes[np.isfinite(probes).all(axis=1)]
        if not len(probes):
            return []
        if not self.in_degrees:
            return [probes]
        probes[:, 0] = probes[0, 0] + (probes[:, 0] - probes[0, 0] + 180) % 360 - 180
        return [probes + np.array([turn, 0]) for turn in (-360, 0, 360)]

    def _transform(self, places: Float[np.ndarray, "*place 2"], direction: str) -> Float[np.ndarray, "*place 2"]:
        if self._transformer is None:
            return places
        columns = self._transformer.transform(places[..., 0], places[..., 1], direction=direction)
        return np.stack(columns, axis=-1).reshape(places.shape)


def _transformer(crs: str) -> tuple[Any, bool]:
    pyproj = geo_library("pyproj", "a coordinate system other than EPSG:4326")
    try:
        system = pyproj.CRS.from_user_input(crs)
        return pyproj.Transformer.from_crs(system, LON_LAT, always_xy=True), system.is_geographic
    except (pyproj.exceptions.ProjError, ValueError):
        problem = f"the coordinate system {shown(crs)} is unknown or not tied to the Earth"
        raise MissionError(f"{problem}; set crs to a code such as EPSG:32630, or to local") from None


def assume_local(places: Float[np.ndarray, "place 2"], origin: Origin | None) -> str:
    """Coordinates of no stated system are the mission's metres, unless they look like degrees near its origin."""
    if looks_like_degrees(places, origin):
        raise MissionError(
            "states no coordinate system, and its coordinates look like longitude and latitude; "
            f"add crs: {LON_LAT} if they are, or crs: {LOCAL} if they are metres"
        )
    return LOCAL


def looks_like_degrees(places: Float[np.ndarray, "place 2"], origin: Origin | None) -> bool:
    if origin is None:
        return False
    east, north = (places[:, 0] - origin.lon + 180) % 360 - 180, places[:, 1] - origin.lat
    return bool((np.hypot(east, north) < 3).all())
