"""The paper's Theorem 1.3: independent copies of an estimator, consulted afresh for each query. Internal."""
