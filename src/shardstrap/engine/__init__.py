"""Weights, planner, fold, checkpoints and executors."""
