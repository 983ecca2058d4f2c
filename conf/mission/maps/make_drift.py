"""Writes drift.csv, the made-up forecast of the overboard mission: `python make_drift.py`.

A tidal stream turns from east to north-east, and a breeze sets each member to its left or right, so the cloud parts in
two.
"""

from pathlib import Path

import numpy as np

MEMBERS, TIMES, MINUTES = 500, 7, 10
LAT, LON = 50.0, -8.0
METRES_A_DEGREE = np.array([71_696.0, 111_229.0])  # of longitude and latitude there


def rows() -> list[str]:
    draws = np.random.RandomState(0)
    places = draws.normal(0, 120, (MEMBERS, 2))
    leeway = draws.normal(0, 0.04, (MEMBERS, 2)) + np.outer(draws.choice([-1, 1], MEMBERS), [-0.05, 0.11])
    lines = ["trajectory,time,lon,lat"]
    for time in range(TIMES):
        hour, minute = divmod(6 * 60 + time * MINUTES, 60)
        for member in range(MEMBERS):
            lon, lat = places[member] / METRES_A_DEGREE + [LON, LAT]
            lines.append(f"{member},2026-05-01T{hour:02}:{minute:02}Z,{lon:.5f},{lat:.5f}")
        stream = 0.7 * np.array([np.cos(0.15 * time), np.sin(0.15 * time)])
        places += 60 * MINUTES * (stream + leeway) + draws.normal(0, 15, (MEMBERS, 2))
    return lines


if __name__ == "__main__":
    Path(__file__).with_name("drift.csv").write_text("\n".join(rows()) + "\n")
