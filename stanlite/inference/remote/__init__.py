"""Tasks on an executor or a Dask cluster. Only a call that is given one imports this."""
