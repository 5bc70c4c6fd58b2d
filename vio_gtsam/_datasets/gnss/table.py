"""Fixes in a table, under the names that loggers and spreadsheets give the columns."""

from vio_gtsam._datasets.gnss.fixes import covariance_of, fix_at
from vio_gtsam._text.decoding import File
from vio_gtsam._text.header import Column
from vio_gtsam._text.stamps import Pace
from vio_gtsam._text.table import TableFile
from vio_gtsam.sensors import GnssFix

_PACE = Pace(min_step_s=4.1e-3, max_step_s=4.0)
_COLUMNS = (
    Column("latitude_deg", "lat(itude)?(deg)?"),
    Column("longitude_deg", "lon(gitude)?(deg)?"),
    Column("altitude_m", "alt(itude)?m?"),
    *(Column(f"sigma_{axis}_m", f"sigma{axis}m?") for axis in ("east", "north", "up")),
)


def read(file: File) -> list[GnssFix | None]:
    table = TableFile(file, _COLUMNS, _PACE, "nanoseconds")
    rows = table.read(table.locate(_COLUMNS))
    return [
        fix_at(t_ns, latitude, longitude, altitude, covariance_of(*sigmas))
        for t_ns, latitude, longitude, altitude, *sigmas in zip(
            rows.t_ns, *rows.columns, strict=True
        )
    ]
