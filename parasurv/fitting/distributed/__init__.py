"""The data and the loss over Dask partitions. Imported only when a Dask frame arrives."""
