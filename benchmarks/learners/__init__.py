"""How many labels the learners save. docs/figures/learners.md has the commands."""
