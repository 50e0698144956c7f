"""The sampler and the dataset wrapper, which bring weighted rows to a `DataLoader`."""
