"""Draw valley.npy, the made-up map of the lost_person mission: python conf/mission/maps/make_valley.py"""

from pathlib import Path

import numpy as np


def bump(distance: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * (distance / width) ** 2)


def valley() -> np.ndarray:
    """90 × 90 cells of 40 m, with row 0 in the south."""
    x, y = np.meshgrid(*2 * [np.arange(-1780, 1800, 40)])
    near_last_sighting = bump(np.hypot(x, y), 900)
    stream_in_the_north = bump(y - 650 - 220 * np.sin(x / 380), 70)
    path_to_the_north_east = bump(x - 0.9 * y, 60) * (y > 0)
    hut_at_its_end = bump(np.hypot(x - 1080, y - 1200), 110)
    lake_in_the_south_west = np.hypot((x + 600) / 520, (y + 650) / 300) < 1
    chance = near_last_sighting * (1 + 5 * stream_in_the_north + 3 * path_to_the_north_east) + 4 * hut_at_its_end
    chance[lake_in_the_south_west | (np.hypot(x, y) > 1800)] = 0
    return (chance / chance.sum()).astype(np.float32)


if __name__ == "__main__":
    np.save(Path(__file__).with_name("valley.npy"), valley())
