"""The baselines for speed: sparse QP solvers on the true model, each at its quickest."""
