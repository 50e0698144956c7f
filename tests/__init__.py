"""A regular package, so that spawned ranks find it ahead of any that a dependency installs."""
