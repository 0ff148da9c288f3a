"""Speed, scale and fault benchmarks. Run them with `make bench`."""
