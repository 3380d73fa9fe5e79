"""Whatever the caller passed, as a `Sample` on its backend."""

from dataclasses import replace

from quantboot._backends import HOST, Backend, backend_for, shared_backend
from quantboot._samples.base import Sample
from quantboot._samples.cluster_ids import cluster_codes
from quantboot._samples.clusters import Clustered
from quantboot._samples.counts import Counts, counts_sample
from quantboot._samples.dask import as_dask_array, is_dask
from quantboot._samples.dense import dense_sample, split_mask
from quantboot._samples.grouped import Grouped, grouped_sample
from quantboot._samples.histogram import Histogram, histogram_sample
from quantboot._samples.sorted import Sorted


def as_sample(data: object, name: str) -> tuple[Backend, Sample]:
    """Errors call the data by `name`."""
    if isinstance(data, Counts):
        return counts_sample(data)
    if isinstance(data, Histogram):
        return histogram_sample(data)
    if isinstance(data, Grouped):
        return grouped_sample(data)
    if isinstance(data, Clustered):
        return _clustered_sample(data, name)
    values = data.values if isinstance(data, Sorted) else data
    if is_dask(values):
        return HOST, Sample(as_dask_array(values, name))
    backend = backend_for(values)
    sample = dense_sample(backend, values, name)
    return backend, replace(sample, is_sorted=True) if isinstance(data, Sorted) else sample


def _clustered_sample(data: Clustered, name: str) -> tuple[Backend, Sample]:
    if is_dask(data.values) or is_dask(data.ids):
        raise TypeError(
            f"{name} is Clustered, which needs arrays in memory and not Dask arrays. "
            "For clustered data that does not fit, use compare() on DuckDB, Polars or Spark."
        )
    backend = shared_backend(values=data.values, ids=data.ids)
    sample = dense_sample(backend, data.values, f"{name}'s values")
    if backend is not HOST:
        if not backend.xp.isdtype(data.ids.dtype, "integral"):
            raise TypeError(f"ids must be integer codes on {backend.name}, not {data.ids.dtype}.")
        is_signed = backend.xp.isdtype(data.ids.dtype, "signed integer")
        return backend, replace(sample, ids=data.ids if is_signed else backend.indexes(data.ids))
    codes, no_id = cluster_codes(data.ids)
    codes, masked_id = split_mask(codes)
    return HOST, replace(sample, ids=codes, masked_ids=masked_id, null_ids=no_id)
