"""The columns of survey tables, under the names that crabpack, AKFIN and people give them."""

from crabspace.geo.projection import KM2_PER_NMI2
from crabspace.io.tables import Column

POUND_G = 453.59237
AREA_UNITS = {
    "nmi2": 1.0,
    "nm2": 1.0,
    "km2": 1 / KM2_PER_NMI2,
    "ha": 0.01 / KM2_PER_NMI2,
    "hectares": 0.01 / KM2_PER_NMI2,
    "m2": 1e-6 / KM2_PER_NMI2,
}
WEIGHT_UNITS = {"g": 1.0, "kg": 1000.0, "t": 1e6, "lb": POUND_G, "lbs": POUND_G}
SIZE_UNITS = {"mm": 1.0, "cm": 10.0}
DEPTH_UNITS = {"m": 1.0, "fm": 1.8288, "fathoms": 1.8288}
_DEGREES = {"deg": 1.0, "dd": 1.0}

SPECIES = {
    "snow": ("68580", "snow crab", "opilio", "opilio crab", "Chionoecetes opilio"),
    "tanner": ("68560", "tanner crab", "bairdi", "bairdi tanner crab", "Chionoecetes bairdi"),
    "hybrid": ("68590", "hybrid tanner crab", "Chionoecetes hybrid"),
    "red-king": ("69322", "rkc", "red king crab", "Paralithodes camtschaticus"),
    "blue-king": ("69323", "bkc", "blue king crab", "Paralithodes platypus"),
    "hair": ("69400", "hair crab", "horsehair crab", "Erimacrus isenbeckii"),
}
SEXES = {
    "male": ("1", "m", "males"),
    "female": ("2", "f", "females"),
    "unsexed": ("0", "3", "4", "u", "unknown", "hermaphrodite"),
}
MATURITIES = {"immature": ("imm", "i", "juvenile", "0", "false"), "mature": ("mat", "m", "adult", "1", "true")}
SHELLS = {
    "0": ("molting",),
    "1": ("soft", "soft_molting", "soft shell"),
    "2": ("new", "new shell", "new_hardshell"),
    "3": ("old", "old shell"),
    "4": ("very old", "very_oldshell"),
    "5": ("graveyard",),
}


def _label(name: str, *aliases: str) -> Column:
    return Column(name, "text", aliases, required=False, missing_ok=True)


def _size(name: str, *aliases: str) -> Column:
    return Column(name, aliases=aliases, required=False, missing_ok=True, positive=True, maximum=500, units=SIZE_UNITS)


def _weight(name: str, *aliases: str) -> Column:
    return Column(name, aliases=aliases, required=False, missing_ok=True, minimum=0, units=WEIGHT_UNITS)


# The agency's HAUL restarts on every vessel, so HAULJOIN comes first. With one tow a station, the station will do.
_STATION_HEADERS = ("station", "station_id", "gis_station", "station_name")
HAUL = Column("haul", "text", ("hauljoin", "haul_id", "haul", "tow_id", "tow", "haul_number", "set", *_STATION_HEADERS))
YEAR = Column("year", "integer", ("survey_year", "akfin_survey_year", "yr"), False, minimum=1800, maximum=2200)
SPECIES_NAME = _label("species", "species_code", "species", "species_name")
SEX = Column("sex", "text", ("sex_text", "sex_code"), required=False, missing_ok=True, codes=SEXES)
SHELL = Column("shell", "text", ("shell_condition", "shell_text"), required=False, missing_ok=True, codes=SHELLS)
SIZE = _size("size", "size_mid", "size_midpoint", "midpoint", "size_bin", "size_class", "carapace_size")
CHELA_HEIGHT = _size("chela_height", "chela")
CRUISE = _label("cruise")
_KEYS = (HAUL, YEAR, CRUISE, _label("vessel"))
_STATION = _label("station", *_STATION_HEADERS)
_STRATUM = _label("stratum", "stratum_code", "stratum_id", "stratum_name", "strata")
_DISTRICT = _label("district", "district_code")
_STRATUM_AREA = Column(
    "stratum_area", aliases=("total_area",), required=False, missing_ok=True, positive=True, units=AREA_UNITS
)

HAUL_COLUMNS = (
    *_KEYS,
    _STATION,
    _STRATUM,
    _DISTRICT,
    _STRATUM_AREA,
    Column("area_swept", aliases=("area_swept_variable", "swept_area"), positive=True, units=AREA_UNITS),
    Column("latitude", "number", ("mid_latitude", "lat", "start_latitude"), False, -90, 90, True, units=_DEGREES),
    Column(
        "longitude",
        "longitude",
        ("mid_longitude", "lon", "long", "start_longitude"),
        required=False,
        missing_ok=True,
        units=_DEGREES,
    ),
    Column("depth", "number", ("bottom_depth", "gear_depth"), False, 0, 6000, True, units=DEPTH_UNITS),
    Column(
        "temperature",
        aliases=("gear_temperature", "bottom_temperature", "temp", "bottom_temp"),
        required=False,
        minimum=-3,
        maximum=40,
        missing_ok=True,
        units={"c": 1.0},
    ),
    Column("haul_type", "integer", required=False, missing_ok=True),
    Column("performance", required=False, missing_ok=True),
)

CATCH_COLUMNS = (
    *_KEYS,
    SPECIES_NAME,
    SEX,
    SHELL,
    SIZE,
    CHELA_HEIGHT,
    Column("maturity", "text", ("maturity_state", "mature"), required=False, missing_ok=True, codes=MATURITIES),
    _size("width", "carapace_width", "cw"),
    _size("length", "carapace_length", "cl"),
    _size("floored_size", "size_1mm", "width_1mm", "length_1mm"),
    Column("size_low", "number", ("size_min", "bin_low", "size_lower"), False, 0, 500, True, units=SIZE_UNITS),
    _size("size_high", "size_max", "bin_high", "size_upper"),
    Column("clutch_size", "integer", ("clutch",), required=False, missing_ok=True, minimum=0, maximum=7),
    Column(
        "number",
        aliases=("count", "numbers", "num", "n", "number_caught", "number_crab", "frequency", "catch_number"),
        required=False,
        missing_ok=True,
        minimum=0,
        maximum=1e12,
    ),
    Column("sampling_factor", aliases=("expansion_factor",), required=False, missing_ok=True, minimum=0),
    _weight("weight", "total_weight", "catch_weight"),
    _weight("crab_weight", "calculated_weight", "individual_weight", "mean_weight"),
    _weight("floored_weight", "calculated_weight_1mm"),
)

STRATA_COLUMNS = (
    YEAR,
    _STATION,
    _STRATUM,
    _DISTRICT,
    Column("stratum_area", aliases=("total_area", "area"), positive=True, units=AREA_UNITS),
)

CATEGORY_COLUMNS = (
    Column("category", "text"),
    Column("district", "text"),
    Column("sex", "text", codes=SEXES),
    Column("size_min", minimum=0, missing_ok=True),
    Column("size_max", minimum=0, missing_ok=True),
)

WEIGHT_AT_SIZE_COLUMNS = (
    SPECIES_NAME,
    Column("sex", "text", codes=SEXES),
    Column("a", aliases=("variable_a",), positive=True),
    Column("b", aliases=("variable_b",), minimum=1, maximum=5),
    _label("district", "weight_area"),
    Column("min_clutch", aliases=("min_clutch_sz",), required=False, missing_ok=True, minimum=0),
    Column("max_clutch", aliases=("max_clutch_sz",), required=False, missing_ok=True, minimum=0),
    Column("min_year", required=False, missing_ok=True),
    Column("max_year", required=False, missing_ok=True),
)
