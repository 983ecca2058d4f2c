"""The largest inputs accepted. Each is far above real use, and is checked before the work that it bounds."""

# Formulas
MAX_FORMULA_CHARACTERS = 200_000
MAX_FORMULA_NODES = 10_000
MAX_FORMULA_DEPTH = 64  # the evaluators recurse, and must stay clear of Python's own limit
MAX_OPEN_BRACKETS = 1_000
MAX_NAME_LENGTH = 100
MAX_WINDOW = 1_000_000
MAX_LEVEL = 1e30  # that a predicate compares with; it still fits float32

# Missions
MAX_HORIZON = 20_000
MAX_DRONES = 32
MAX_TARGETS = 256
MAX_REGIONS = 1_000
MAX_PREDICATES = 1_000
MAX_PARAMETERS = 1_000
MAX_HIDDEN_PREDICATES = 8  # each particle remembers them in one byte a step
MAX_TURNS = 360
MAX_SPEEDS = 32
MAX_DRAWS = 64  # of an own agent's step
MAX_MIXTURE_PARTS = 1_000
MAX_CORNERS = 10_000  # of one region
MAX_MAGNITUDE = 1e9  # of any number; its square still fits float32

# Files
MAX_YAML_BYTES = 2**20
MAX_YAML_VALUES = 100_000  # with aliases expanded
MAX_YAML_DEPTH = 32
MAX_RECORD_BYTES = 2**25  # of a run's study.yaml
MAX_DATA_BYTES = 2**26  # CSV and ESRI ASCII
MAX_GEOJSON_BYTES = 2**24  # any JSON or XML, which takes many times its size in memory
MAX_VECTOR_BYTES = 2**26  # a shapefile or a GeoPackage, and all that is unpacked from an archive
MAX_ARCHIVE_ENTRIES = 10_000
MAX_XML_DEPTH = 100
MAX_XML_ELEMENTS = 1_000_000
MAX_FEATURES = 100_000
MAX_FILE_CORNERS = 1_000_000  # of the features picked from a file, before they are joined
MAX_CROSSINGS = 100_000  # between the edges of those features
MAX_SELF_CROSSINGS = 5_000  # of outlines with themselves, which are far slower to repair
MAX_FORECAST_BYTES = 2**29  # as text
MAX_FORECAST_POSITIONS = 10_000_000  # members × times
MAX_MAP_CELLS = 4096 * 4096
MAX_TABLE_FIELDS = 5_000_000  # of a CSV file

# Runs
MAX_PARTICLES = 2**22
MAX_EPISODES = 10_000_000
MAX_BEAMS = 100_000
MAX_CELLS = 100_000
MAX_LISTED_CELLS = 10_000
MAX_SAMPLES = 2**16
MAX_SAMPLED_KEYS = 32
MAX_SWEEP_EPISODES = 10**9
MAX_SHARDS = 10_000
