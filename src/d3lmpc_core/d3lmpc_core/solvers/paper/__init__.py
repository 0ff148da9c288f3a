"""The paper's Algorithm 1 and its synthesis, for exact data. It never imports `fast`."""
