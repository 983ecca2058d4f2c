import pytest
from mission_files import mission_data, refusal

from torch_prstl.inputs import limits
from torch_prstl.mission.loading import load_mission

MIB = 1_048_576
CIRCLE = {"kind": "circle", "center": [5, 5], "radius": 2}
PART = {"weight": 1, "mean": [5, 5], "std": 1}


def test_the_limits_are_those_of_the_manual():
    assert {name[4:]: value for name, value in vars(limits).items() if name.startswith("MAX_")} == {
        **{"FORMULA_CHARACTERS": 200_000, "FORMULA_NODES": 10_000, "FORMULA_DEPTH": 64, "OPEN_BRACKETS": 1000},
        **{"NAME_LENGTH": 100, "WINDOW": 1_000_000, "HORIZON": 20_000, "CORNERS": 10_000, "MAGNITUDE": 10**9},
        **{"TARGETS": 256, "REGIONS": 1000, "TURNS": 360, "MIXTURE_PARTS": 1000, "SPEEDS": 32, "DRAWS": 64},
        **{"LEVEL": 1e30, "PREDICATES": 1000, "HIDDEN_PREDICATES": 8, "DRONES": 32},
        **{"YAML_BYTES": MIB, "YAML_VALUES": 100_000, "YAML_DEPTH": 32, "MAP_CELLS": 16_777_216},
        **{"DATA_BYTES": 64 * MIB, "TABLE_FIELDS": 5_000_000, "GEOJSON_BYTES": 16 * MIB},
        **{"VECTOR_BYTES": 64 * MIB, "ARCHIVE_ENTRIES": 10_000, "XML_DEPTH": 100, "XML_ELEMENTS": 1_000_000},
        **{"FEATURES": 100_000, "FILE_CORNERS": 1_000_000, "CROSSINGS": 100_000, "SELF_CROSSINGS": 5000},
        **{"FORECAST_BYTES": 512 * MIB, "FORECAST_POSITIONS": 10_000_000},
        **{"PARTICLES": 4_194_304, "BEAMS": 100_000, "EPISODES": 10_000_000},
        **{"CELLS": 100_000, "SWEEP_EPISODES": 10**9, "SHARDS": 10_000, "RECORD_BYTES": 32 * MIB},
        **{"LISTED_CELLS": 10_000, "SAMPLES": 65_536, "SAMPLED_KEYS": 32, "PARAMETERS": 1000},
    }


@pytest.mark.parametrize(
    ("most", "changes"),
    [
        (limits.MAX_HORIZON, lambda n: {"formula": f"F[0,{n}] tom"}),
        (limits.MAX_NAME_LENGTH, lambda n: {"regions": {"r" * n: CIRCLE}}),
        (limits.MAX_TARGETS, lambda n: {f"targets.t{k}.prior.kind": "uniform" for k in range(n - 1)}),
        (limits.MAX_TURNS, lambda n: {"agent.turns_deg": [0] * n}),
        (limits.MAX_MIXTURE_PARTS, lambda n: {"targets.tom.prior": {"kind": "mixture", "parts": [PART] * n}}),
        (limits.MAX_MAGNITUDE, lambda n: {"wind.steady": [0, -n]}),
        (limits.MAX_HORIZON, lambda n: {"formula": "F tom", "horizon": n}),
        (limits.MAX_SPEEDS, lambda n: {"agent.speed": None, "agent.speeds": [1] * n}),
        (limits.MAX_PREDICATES, lambda n: {"formula": " | ".join(f"x > {k}" for k in range(n))}),
        (limits.MAX_HIDDEN_PREDICATES, lambda n: {"formula": " | ".join(f"distance(tom) > {k}" for k in range(n))}),
        (600_000, lambda n: {"agent.start.x": -n}),
        (200_000, lambda n: {"area.y": [0, n], "camera.range": 2}),
        (1000, lambda n: {"area.x": [-n, 100], "agent.speed": 1e-6}),
    ],
    ids=range(13),
)
def test_a_mission_at_a_limit_loads_and_one_past_it_is_refused(most, changes, unchecked_shapes):
    load_mission(mission_data(changes(most)))
    message = refusal(mission_data(changes(most + 1)))
    assert any(
        words in message
        for words in ("past the limit", "to 20,000", "must be finite and within", "too large for float32")
    )
