"""Files of shapes, and the regions and priors that they give."""

import json
import zipfile

import shapely
from mission_files import SITE, lon_lat, map_data, mission_data

from torch_prstl.geo.rings import polygons_of
from torch_prstl.mission.loading import load_mission


def degrees(shape):
    return shapely.transform(shape, lon_lat)


def geometry(shape):
    return shapely.geometry.mapping(degrees(shape))


def collection(*features):
    entries = [{"type": "Feature", "geometry": shape, "properties": properties} for shape, properties in features]
    return {"type": "FeatureCollection", "features": entries}


def coordinates(shape):
    positions = (f"{x}, {y},0" for x, y in shapely.get_coordinates(degrees(shape)))
    return "<coordinates>" + "\n".join(positions) + "</coordinates>"


def save(file, content, encoding="utf-8"):
    file.write_text(content if isinstance(content, str) else json.dumps(content), encoding)
    return file


def zipped(file, members):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file


def region_data(file, **keys):
    return mission_data(regions={"zone": {"kind": "file", "path": file, **keys}}, **SITE)


def loaded(file, **keys):
    mission = load_mission(region_data(file, **keys))
    return mission.regions["zone"], "\n".join(mission.warnings)


def ground(file, **keys):
    return shapely.MultiPolygon([(shell, holes) for shell, *holes in polygons_of(loaded(file, **keys)[0].rings)])


def is_like(found, expected):
    return found.symmetric_difference(expected).area < 0.005 * expected.area


def prior(file, start_time=None, **keys):
    mission = load_mission(map_data(file, SITE | {"start_time": start_time}, **keys))
    return mission.targets["tom"].prior.cells, "\n".join(mission.warnings)
