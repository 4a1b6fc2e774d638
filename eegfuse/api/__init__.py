"""The Python API: `train`, `evaluate`, `pure`, the scikit-learn estimator and `FlaxMethod`."""
