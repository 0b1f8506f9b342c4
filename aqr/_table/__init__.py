"""Any table, in memory, mapped or on a Dask cluster, becomes clean columns."""
