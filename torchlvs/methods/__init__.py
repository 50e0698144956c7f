"""One file per way of choosing rows. Internal: use `torchlvs.select(..., method=...)`."""
