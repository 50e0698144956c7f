"""Speed, memory and traffic of selection: `python -m benchmarks.speed --device cpu`."""
