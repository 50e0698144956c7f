"""The parts of `MeanEstimator`: its regressors, its order of rows, and its arithmetic."""
