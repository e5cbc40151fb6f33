"""Where cells stand and how far they reach, from options or a CSV file."""

import csv
import io
import re
from collections.abc import Iterator, Mapping

import msgspec
import numpy as np

from edgeproxy.plugin import FloatArray, TextFile
from edgeproxy_policies.checks import require_between

MAX_SITES = 1000
EARTH_RADIUS = 6_371_009
_FARTHEST = 1e8
_HEADINGS = {
    "name": ("name", "cell", "site", "cellname", "sitename"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "lng", "long", "longitude"),
    "radius": ("radius", "range"),
}
_COLUMN = {heading: column for column, headings in _HEADINGS.items() for heading in headings}
_UNIT = re.compile(r"[\s_(\[]+(m|metres|meters|deg|degrees|°)[)\]]?$")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Site(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    x: float | None = None
    """Metres east of any fixed point."""
    y: float | None = None
    """Metres north of it."""
    lat: float | None = None
    """Degrees north, instead of y."""
    lon: float | None = None
    """Degrees east, instead of x."""
    radius: float | None = None
    """Metres of coverage, if not the policy's `radius`."""

    def __post_init__(self) -> None:
        given = [value is not None for value in (self.x, self.y, self.lat, self.lon)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise ValueError("a site has either x and y, or lat and lon")
        require_between(-_FARTHEST, _FARTHEST, x=self.x, y=self.y)
        require_between(-90, 90, lat=self.lat)
        require_between(-180, 180, lon=self.lon)
        require_radius(self.radius)


def require_radius(radius: float | None) -> None:
    require_between(0.01, _FARTHEST, radius=radius)


def discs_of(sites: Mapping[str, Site], radius: float) -> FloatArray:
    """A row of x, y and radius for each site, in metres."""
    if len(sites) > MAX_SITES:
        raise ValueError(f"sites: there are {len(sites)}; the limit is {MAX_SITES}")
    on_globe = [name for name, site in sites.items() if site.lat is not None]
    if 0 < len(on_globe) < len(sites):
        raise ValueError(
            f"sites: {on_globe[0]!r} has lat and lon, and others x and y; use one kind"
        )
    pairs = [(site.lat, site.lon) if on_globe else (site.x, site.y) for site in sites.values()]
    places = np.array(pairs, float).reshape(-1, 2)
    radii = [site.radius or radius for site in sites.values()]
    return np.column_stack([_flattened(places) if on_globe else places, radii])


def _flattened(degrees: FloatArray) -> FloatArray:
    """Project degrees to metres: azimuthal equidistant about the first site, with no date line."""
    lat, lon = np.radians(degrees).T
    turn = lon - lon[0]
    east = np.cos(lat) * np.sin(turn)
    north = np.cos(lat[0]) * np.sin(lat) - np.sin(lat[0]) * np.cos(lat) * np.cos(turn)
    up = np.sin(lat[0]) * np.sin(lat) + np.cos(lat[0]) * np.cos(lat) * np.cos(turn)
    distance, bearing = (
        EARTH_RADIUS * np.arctan2(np.hypot(east, north), up),
        np.arctan2(north, east),
    )
    return np.column_stack([distance * np.cos(bearing), distance * np.sin(bearing)])


def read_sites(file: TextFile) -> dict[str, Site]:
    """Parse a CSV file of sites. Raises ValueError, which names the line."""
    delimiter, rows, columns = _table_in(file)
    sites: dict[str, Site] = {}
    width = len(columns)
    for line, fields in rows:
        if not any(fields) or fields[0].startswith("#"):
            continue
        try:
            if any(fields[width:]):
                raise ValueError(f"it has {len(fields)} fields, and the header has {width}")
            row = {key: text for key, text in zip(columns, fields, strict=False) if key and text}
            name = row.pop("name", "")
            if not name or name in sites:
                raise ValueError(f"the site {name!r} is listed twice" if name else "it has no name")
            sites[name] = Site(**{key: _number(key, text, delimiter) for key, text in row.items()})
        except ValueError as error:
            raise ValueError(f"{file.path}, line {line}: {error}") from None
    if not sites:
        raise ValueError(f"{file.path} lists no site")
    return sites


Rows = Iterator[tuple[int, list[str]]]


def _table_in(file: TextFile) -> tuple[str, Rows, list[str | None]]:
    """Find the header line, and return the delimiter, the rows after it and its columns."""
    for delimiter in ",;\t|":
        rows = _rows(file, delimiter)
        for line, fields in rows:
            columns = [_column(heading) for heading in fields]
            if "name" in columns and ({"x", "y"} <= {*columns} or {"lat", "lon"} <= {*columns}):
                _check_header(f"{file.path}, line {line}", fields, columns)
                return delimiter, rows, columns
    raise ValueError(f"{file.path} has no header such as name,x,y,radius or name,lat,lon,radius")


def _check_header(place: str, headings: list[str], columns: list[str | None]) -> None:
    for heading, column in zip(headings, columns, strict=True):
        if column and columns.count(column) > 1:
            raise ValueError(f"{place}: two columns give the {column}")
        # Passing over it would quietly give every site the default radius.
        if not column and "radius" not in columns and heading.lower().startswith(("radi", "range")):
            raise ValueError(f"{place}: {heading!r} must be called radius, and be in metres")


def _rows(file: TextFile, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(file.text), delimiter=delimiter, skipinitialspace=True)
    try:
        for fields in reader:
            yield reader.line_num, [field.strip() for field in fields]
    except csv.Error as error:
        raise ValueError(f"{file.path}, line {reader.line_num}: {error}") from None


def _column(heading: str) -> str | None:
    return _COLUMN.get(re.sub(r"[\s_-]", "", _UNIT.sub("", heading.lower())))


def _number(column: str, text: str, delimiter: str) -> float:
    # Files with semicolons come from places that write 1.500 for 1500; others write 1,500.
    doubtful = "," in text or delimiter == ";"
    if doubtful and column not in ("lat", "lon") and _MAYBE_THOUSANDS.fullmatch(text):
        raise ValueError(f"{column} {text!r} could be thousands or a fraction; write it plainly")
    plain = text.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"{column} must be a plain number, not {text!r:.40}")
    return float(plain)
