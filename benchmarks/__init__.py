"""Speed beside the peers, with measured recall. docs/benchmarks.md has the commands and the figures."""
