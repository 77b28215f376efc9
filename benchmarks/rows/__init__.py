"""One comparison a file; `benchmarks.harness` gives the format."""
