"""Training on drawn rows: the steps that it saves, and what it costs."""
