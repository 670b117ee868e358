"""Weighted estimators, written as folds."""
