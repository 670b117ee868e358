"""Running a config as a job on a Ray cluster."""
