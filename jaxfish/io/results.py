"""Saved results: netCDF files, which xarray, R and most scientific tools open."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.core.atomic import replacing
from jaxfish.core.errors import InputError
from jaxfish.io.files import FilePath
from jaxfish.io.labelled import FORMAT, Storable, to_xarray

if TYPE_CHECKING:
    import xarray


def save_result(result: Storable, path: FilePath) -> None:
    """Write anything that `to_xarray` takes as a netCDF file, whole or not at all.

    Args:
        result: What a verb returned.
        path: The file to write. One that exists is replaced.

    Example:
        >>> save_result(optimize(load_scenario("clark").problem), "optimum.nc")
        >>> load_result("optimum.nc")["control"].shape
        (200, 1)
    """
    dataset = to_xarray(result)
    with replacing(Path(path)) as partial:
        dataset.to_netcdf(partial, engine="h5netcdf")


def load_result(path: FilePath) -> "xarray.Dataset":
    """Read a saved result as the dataset that `to_xarray` gave.

    Args:
        path: A netCDF file that `save_result` or a command wrote.

    Returns:
        The dataset, held in memory. Its attribute `scenario` has the problem as TOML.

    Example:
        >>> save_result(simulate(load_scenario("clark").problem), "path.nc")
        >>> load_result("path.nc")["state"].shape
        (201, 1)
    """
    import xarray

    try:
        dataset = xarray.load_dataset(Path(path), engine="h5netcdf")
    except (OSError, ValueError):
        cause = "it is not a netCDF file" if Path(path).is_file() else "there is no such file"
        raise InputError(f"cannot read {path}: {cause}") from None
    found = dataset.attrs.get("jaxfish_format")
    if found != FORMAT:
        raise InputError(f"{path} has jaxfish_format {found}; this jaxfish reads format {FORMAT}")
    return dataset
