"""Writes opendrift.nc and opendrift.txt with OpenDrift 1.14, which needs `pip install opendrift bottleneck`.

The wind, the current and the coast are made up. Twelve people are released over 20 minutes, and most strand.
"""

from datetime import datetime, timedelta
from pathlib import Path

import shapely
from opendrift.models.leeway import Leeway
from opendrift.readers import reader_shape

START = datetime(2026, 5, 1, 6)
model = Leeway(loglevel=50)
model.set_config("general:use_auto_landmask", False)
model.set_config("general:coastline_approximation_precision", None)
model.set_config("seed:ocean_only", False)
model.add_reader(reader_shape.Reader([shapely.box(-2.68, 50, -2, 52), shapely.box(-4, 49, -3.9, 53)]))
for name, value in {"x_wind": 8, "y_wind": 1, "x_sea_water_velocity": 0.3, "y_sea_water_velocity": 0}.items():
    model.set_config(f"environment:constant:{name}", value)
model.seed_elements(-2.7, 51.1, radius=300, number=12, time=[START, START + timedelta(minutes=20)], object_type=1)
file = Path(__file__).with_name("opendrift.nc")
model.run(300, None, 600, timedelta(minutes=90), outfile=str(file), export_variables=["orientation", "object_type"])
model.export_ascii(str(file.with_suffix(".txt")))
